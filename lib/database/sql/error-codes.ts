// The SQLSTATE codes that more than one file tests for.
export const INSUFFICIENT_PRIVILEGE = '42501'
