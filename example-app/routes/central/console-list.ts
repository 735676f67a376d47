import type { FastifyInstance } from 'fastify'
import type { Tenant } from 'fastify-tenancy'
import { moves } from '../../moves.js'

const PAGE_SIZE = 25

/** What the operator is looking at. Every link and form of the console carries it along. */
export interface View {
  q: string
  order: keyof typeof ORDERS
  page: number
}

interface Row {
  tenant: Tenant
  name: string
  /** What a visitor gets, which may differ from the tenant's own status. */
  status: string
  /** The nearest ancestor that matters to that, if one is not active. */
  ancestor: Tenant | undefined
}

export const ORDERS = {
  name: (a: Row, b: Row) => a.name.localeCompare(b.name, 'en', { numeric: true }),
  newest: (a: Row, b: Row) => (b.tenant.createdAt ?? '').localeCompare(a.tenant.createdAt ?? ''),
  status: (a: Row, b: Row) => b.status.localeCompare(a.status),
  plan: (a: Row, b: Row) => Number(b.tenant.data.plan === 'pro') - Number(a.tenant.data.plan === 'pro')
}

export function nameOf (tenant: Tenant): string {
  return tenant.data.name ?? tenant.slug
}

export function viewOf (query: unknown): View {
  const { q, order, page } = Object(query)
  return {
    q: typeof q === 'string' ? q.trim() : '',
    order: typeof order === 'string' && Object.hasOwn(ORDERS, order) ? order as View['order'] : 'name',
    page: Math.max(parseInt(page) || 1, 1)
  }
}

export function queryOf ({ q, order, page }: View): string {
  return `?${new URLSearchParams({ q, order, page: String(page) })}`
}

/** A suspended or deleted ancestor closes a branch too. One in maintenance does not. */
function toRow (tenant: Tenant, all: Map<string | null, Tenant>): Row {
  const ancestors: Tenant[] = []
  for (let parent = all.get(tenant.parentId); parent; parent = all.get(parent.parentId)) ancestors.push(parent)
  const closed = ancestors.find(({ status }) => status === 'suspended' || status === 'deleted')
  return {
    tenant,
    name: nameOf(tenant),
    status: tenant.status === 'active' && closed ? closed.status : tenant.status,
    ancestor: closed ?? ancestors.find(({ status }) => status === 'maintenance')
  }
}

/** The registry lists only by id, so this reads every record. Past some thousands, keep a table to search instead. */
export async function listWorkspaces (app: FastifyInstance, view: View): Promise<Record<string, unknown>> {
  const { tenants, migrations, placement, run } = app.tenancy
  const all = new Map<string | null, Tenant>()
  for await (const tenant of tenants.all()) all.set(tenant.id, tenant)

  const found = [...all.values()]
    .filter((tenant) => [nameOf(tenant), tenant.slug, ...tenant.domains].join('\n').toLowerCase()
      .includes(view.q.toLowerCase()))
    .map((tenant) => toRow(tenant, all))
    .sort((a, b) => ORDERS[view.order](a, b) || ORDERS.name(a, b))
  const pages = Math.max(Math.ceil(found.length / PAGE_SIZE), 1)
  const page = Math.min(view.page, pages)
  const shown = found.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE)

  const levels = shown.length === 0 ? [] : await migrations.status({ tenants: shown.map(({ tenant }) => tenant.id) })
  const rows = await Promise.all(shown.map(async ({ tenant, ...row }) => ({
    ...row,
    tenant,
    // A copy, taken first: a move that it shows as done has then changed the placement too.
    move: structuredClone(moves.get(tenant.id)),
    isolation: (await placement(tenant.id))?.isolation,
    migration: levels.find(({ tenantId }) => tenantId === tenant.id),
    // A deleted tenant cannot be entered.
    usage: tenant.status === 'deleted' ? null : await run(tenant.id, ({ usage }) => usage.get()).catch(() => null)
  })))
  return { rows, total: found.length, pages, view: { ...view, page } }
}
