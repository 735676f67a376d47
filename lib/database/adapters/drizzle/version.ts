// One build serves drizzle-orm 0.45 and 1.x. It is compiled against 0.45, and an export that only one version has must
// never be imported by name, in code or in a public type, because the import would fail on the other.
import * as drizzle from 'drizzle-orm'

export const IS_DRIZZLE_1: boolean = 'defineRelations' in drizzle

/** Chooses a type by the version of drizzle-orm that the app has installed. */
export type ByDrizzleVersion<For0, For1> = 'defineRelations' extends keyof typeof import('drizzle-orm') ? For1 : For0
