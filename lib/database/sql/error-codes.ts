// The SQLSTATE codes that more than one file tests for.
export const INSUFFICIENT_PRIVILEGE = '42501'
export const UNDEFINED_TABLE = '42P01'
export const LOCK_NOT_AVAILABLE = '55P03'
export const DEADLOCK = '40P01'
export const UNIQUE_VIOLATION = '23505'
export const FOREIGN_KEY_VIOLATION = '23503'
export const QUERY_CANCELED = '57014'
