// Turns the tenant names on a command line into tenants.
import type { TenantRegistry } from '../core/registry/registry-types.js'
import type { Tenant, TenantStatus } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import { CliError, getErrorCode } from './failure.js'

export async function listTenants (tenants: TenantRegistry, status?: readonly TenantStatus[]): Promise<Tenant[]> {
  const listed: Tenant[] = []
  for await (const tenant of tenants.all({ status })) listed.push(tenant)
  return listed
}

/** Ids are case-sensitive, so an id that was typed in another case can be found only by listing every tenant. */
async function findByIdIgnoringCase (tenants: TenantRegistry, id: string): Promise<Tenant[]> {
  try {
    return (await listTenants(tenants)).filter((tenant) => tenant.id.toLowerCase() === id.toLowerCase())
  } catch (error) {
    if (getErrorCode(error) === 'FST_TENANCY_UNSUPPORTED') return []
    throw error
  }
}

/** A name is a slug or an id. A prefix can say which: `slug:acme`, `id:42`. */
export function parseName (name: string): { kind: string | undefined, value: string } {
  const kind = /^(id|slug):/i.exec(name.trim())?.[1]?.toLowerCase()
  return { kind, value: name.trim().slice(kind === undefined ? 0 : kind.length + 1).trim() }
}

export async function findTenant (tenants: TenantRegistry, name: string): Promise<Tenant | undefined> {
  const { kind, value } = parseName(name)
  const bySlug = kind === 'id' ? null : await tenants.findBySlug(value)
  const byId = kind === 'slug' ? null : await tenants.get(value) ?? await tenants.get(value.toLowerCase())
  if (bySlug !== null && byId !== null && bySlug.id !== byId.id) {
    throw new CliError(
      'AMBIGUOUS_TENANT',
      `${quote(value)} is the slug of the tenant ${quote(bySlug.id)} and the id of the tenant ` +
        `${quote(byId.slug)}. Write slug:${bySlug.slug} or id:${byId.id}`
    )
  }
  if (bySlug !== null || byId !== null || kind === 'slug') return bySlug ?? byId ?? undefined
  const [tenant, other] = await findByIdIgnoringCase(tenants, value)
  if (tenant !== undefined && other !== undefined) {
    throw new CliError(
      'AMBIGUOUS_TENANT',
      `${quote(value)} could be the id ${quote(tenant.id)} or ${quote(other.id)}. Write it in its own case`
    )
  }
  return tenant
}

export const unknownTenantsError = (names: readonly string[]): CliError =>
  new CliError('UNKNOWN_TENANT', `No tenant has the slug or id ${names.map(quote).join(' or ')}`)

export async function requireTenant (tenants: TenantRegistry, name: string = ''): Promise<Tenant> {
  const tenant = await findTenant(tenants, name)
  if (tenant === undefined) throw unknownTenantsError([name])
  return tenant
}

/** Returns each named tenant once. It throws unless all are found, so that a typo stops the command before any work. */
export async function requireTenants (tenants: TenantRegistry, names: readonly string[] = []): Promise<Tenant[]> {
  const found = new Map<string, Tenant>()
  const unknown: string[] = []
  for (const name of names) {
    const tenant = await findTenant(tenants, name)
    if (tenant === undefined) unknown.push(name)
    else found.set(tenant.id, tenant)
  }
  if (unknown.length > 0) throw unknownTenantsError(unknown)
  return [...found.values()]
}
