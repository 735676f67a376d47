import type { TenantRegistry } from '../core/registry/registry-types.js'
import type { Tenant, TenantStatus } from '../shared/tenant.js'
import { quote } from '../shared/text.js'
import { CliError, codeOf } from './failure.js'

export async function listTenants (tenants: TenantRegistry, status?: readonly TenantStatus[]): Promise<Tenant[]> {
  const listed: Tenant[] = []
  for await (const tenant of tenants.all({ status })) listed.push(tenant)
  return listed
}

/** Ids are told apart by case, so one in another case is found only by reading them all. */
async function withIdInAnyCase (tenants: TenantRegistry, id: string): Promise<Tenant[]> {
  try {
    return (await listTenants(tenants)).filter((tenant) => tenant.id.toLowerCase() === id.toLowerCase())
  } catch (error) {
    if (codeOf(error) === 'FST_TENANCY_UNSUPPORTED') return []
    throw error
  }
}

/** A name is a slug or an id, or says which: `slug:acme`, `id:42`. */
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
  const [tenant, other] = await withIdInAnyCase(tenants, value)
  if (tenant !== undefined && other !== undefined) {
    throw new CliError(
      'AMBIGUOUS_TENANT',
      `${quote(value)} could be the id ${quote(tenant.id)} or ${quote(other.id)}. Write it in its own case`
    )
  }
  return tenant
}

export const unknownTenants = (names: readonly string[]): CliError =>
  new CliError('UNKNOWN_TENANT', `No tenant has the slug or id ${names.map(quote).join(' or ')}`)

export async function namedTenant (tenants: TenantRegistry, name: string = ''): Promise<Tenant> {
  const tenant = await findTenant(tenants, name)
  if (tenant === undefined) throw unknownTenants([name])
  return tenant
}

/** Each tenant once. It throws unless every name is found, so that a typo stops the command before any work. */
export async function namedTenants (tenants: TenantRegistry, names: readonly string[] = []): Promise<Tenant[]> {
  const found = new Map<string, Tenant>()
  const unknown: string[] = []
  for (const name of names) {
    const tenant = await findTenant(tenants, name)
    if (tenant === undefined) unknown.push(name)
    else found.set(tenant.id, tenant)
  }
  if (unknown.length > 0) throw unknownTenants(unknown)
  return [...found.values()]
}
