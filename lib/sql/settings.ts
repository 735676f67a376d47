// Users' migrations hold these names, so they never change.

/** The setting that lists, as a Postgres array, the tenants whose rows a table with sharing shows. */
export const READABLE_IDS = 'tenancy.readable_ids'

/** The policy that reads it. */
export const SHARING_POLICY = 'tenancy_sharing'
