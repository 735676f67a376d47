import 'fastify-tenancy'

declare module 'fastify-tenancy' {
  interface TenantResources { index: { name: string } }
  interface Tenancy { reindex (id: string): Promise<number> }
  interface TenancyStats { search: { documents: number } }
}
