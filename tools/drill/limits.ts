/** The database plugin's `maxConnections`, in each process. */
export const BUDGET = 20
/** The store has five connections and a listener, and ten and a listener while it replaces its pool. */
export const STORE_CONNECTIONS = 11
/** The limits plugin has five connections, and ten while it replaces its pool. */
export const USAGE_CONNECTIONS = 10
/** Both `statementTimeout` and `acquireTimeout`. Short, so that a stall outlasts them. */
export const DATABASE_TIMEOUT_MS = 3000
export const HANG_MS = 20_000
export const RECOVERY_MS = 5000
/** How long another process may take to hear of a change to a tenant. */
export const NEWS_MS = 1000
export const CLIENTS = 16
