// Hosted servers often keep extensions in a schema of their own, such as `extensions`. To a tenant whose search path
// lacks that schema, or whose role may not use it, the extension's types and functions do not exist.
import { PostgresError, type ISql } from 'postgres'
import { identifier } from '../../shared/postgres/quote.js'
import { printable, quote } from '../../shared/text.js'
import type { Cluster } from '../cluster.js'
import type { Location } from '../location.js'
import { MAIN_DATABASE } from '../pool/connection.js'

export interface HiddenExtension {
  readonly name: string
  readonly schema: string
  readonly schemaOwner: string
  readonly isOnPath: boolean
  readonly isUsable: boolean
  /** Whether a column in the location's schema has one of its types. */
  readonly isInUse: boolean
  /** Its types, operator classes and functions that Postgres lacks, by name, and its operators, as in `text %`. */
  readonly members: readonly string[]
}

const UNDEFINED_CODES: readonly string[] = ['42883', '42704']

/** `role` is `null` for the owner role. The result includes the extensions that are not hidden. */
async function listExtensions (
  sql: ISql,
  { settings }: Cluster,
  { schema }: Location,
  role: string | null
): Promise<HiddenExtension[]> {
  return await sql<HiddenExtension[]>`
    with members as (
      select refobjid as extension, classid, objid from pg_depend
      where refclassid = 'pg_extension'::regclass and deptype = 'e'
    )
    select extname::text as name, nspname::text as schema, pg_get_userbyid(nspowner)::text as "schemaOwner",
      nspname = any (${[schema, ...settings.sharedSchemas]}::text[]::name[]) as "isOnPath",
      has_schema_privilege(coalesce(${role}::name, current_user), n.oid, 'USAGE') as "isUsable",
      exists (
        select from members m
        join pg_depend d on d.refclassid = m.classid and d.refobjid = m.objid and d.classid = 'pg_class'::regclass
        join pg_class c on c.oid = d.objid
        where extension = e.oid and m.classid = 'pg_type'::regclass
          and relnamespace = to_regnamespace(${identifier(schema)})
      ) as "isInUse",
      array(
        select distinct case classid
          when 'pg_type'::regclass then (select typname from pg_type where oid = objid)
          when 'pg_proc'::regclass then (
            select proname from pg_proc p where oid = objid and not exists (
              select from pg_proc where proname = p.proname and pronamespace = 'pg_catalog'::regnamespace))
          when 'pg_operator'::regclass then (
            select format('%s %s', oprleft::regtype, oprname) from pg_operator where oid = objid)
          when 'pg_opclass'::regclass then (select opcname from pg_opclass where oid = objid)
        end::text
        from members where extension = e.oid
      ) as members
    from pg_extension e join pg_namespace n on n.oid = extnamespace where nspname <> 'pg_catalog' order by 1`
}

const isHidden = ({ isOnPath, isUsable }: HiddenExtension): boolean => !isOnPath || !isUsable

export async function listHiddenExtensions (
  cluster: Cluster,
  location: Location,
  role: string | null
): Promise<HiddenExtension[]> {
  const all = await cluster.getServer(location.server)
    .withClient(location, async (sql) => await listExtensions(sql, cluster, location, role), Symbol('extensions'))
  return all.filter(isHidden)
}

export function describeHiddenExtension (
  { name, schema, schemaOwner, isOnPath }: HiddenExtension,
  grantees: readonly string[]
): { message: string, cure: string } {
  const subject = `The extension ${quote(name)} is in the schema ${quote(schema)}`
  if (!isOnPath) {
    return { message: `${subject}, which tenants do not search`, cure: `Add ${quote(schema)} to sharedSchemas` }
  }
  const grant = `grant usage on schema ${identifier(schema)} to ${grantees.map(identifier).join(', ')}`
  return {
    message: `${subject}, which the role ${quote(grantees[0])} may not use`,
    cure: printable(`As ${identifier(schemaOwner)}, run: ${grant}`)
  }
}

/** The name of the type, function, operator or operator class that an error says does not exist. */
export function findUndefinedName (error: unknown): string | undefined {
  if (!(error instanceof PostgresError) || !UNDEFINED_CODES.includes(error.code)) return undefined
  const [, quoted, called, operator] = /"(?:[^".]*\.)?([^"]+)"|(\w+)\(|: (.* [^\w\s]+) /.exec(error.message) ?? []
  return quoted ?? called ?? operator?.replace(/^(?:character varying|unknown) /, 'text ')
}

/** If the missing object belongs to an extension, resolves to a sentence with the cause and the cure. Never rejects. */
export async function explainUndefinedName (
  cluster: Cluster,
  location: Location,
  role: string | null,
  name: string
): Promise<string | undefined> {
  const server = cluster.getServer(location.server)
  const find = async (database: string | null): Promise<HiddenExtension | undefined> => {
    const all = await server
      .withClient({ database }, async (sql) => await listExtensions(sql, cluster, location, role), Symbol('extensions'))
    const providers = all.filter(({ members }) => members.includes(name))
    return providers.find((each) => !isHidden(each)) ?? providers[0]
  }
  try {
    const own = await find(location.database)
    if (own !== undefined && isHidden(own)) {
      const grantees = await cluster.ownRoles.listGrantees(location, role ?? (await server.getInfo()).user)
      const { message, cure } = describeHiddenExtension(own, grantees)
      return `${message}. ${cure}`
    }
    const inMain = own === undefined && location.database !== null ? await find(MAIN_DATABASE.database) : undefined
    return inMain && `The extension ${quote(inMain.name)} is not installed in this tenant's database. ` +
      'Create it in a migration, with CREATE EXTENSION IF NOT EXISTS'
  } catch {
    return undefined
  }
}
