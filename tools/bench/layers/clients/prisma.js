import { PrismaPg } from '@prisma/adapter-pg'
import tenantPostgres from 'fastify-tenancy/postgres'
import tenantPrisma from 'fastify-tenancy/prisma'
import { openApp, setTenantSql } from './common.js'
import { PrismaClient } from './generated/client.js'

const select = (prisma, where) => prisma.item.findMany({ select: { id: true, title: true, priority: true }, where })

export function plain (pool) {
  const prisma = new PrismaClient({ adapter: new PrismaPg(pool) })
  return (tenantId, priority) => select(prisma, { tenantId, priority })
}

export function recipe (pool) {
  const prisma = new PrismaClient({ adapter: new PrismaPg(pool) })
  return async (tenantId, priority) => {
    const setTenant = prisma.$executeRawUnsafe(setTenantSql('$1'), tenantId)
    return (await prisma.$transaction([setTenant, select(prisma, { priority })]))[1]
  }
}

export async function scoped (url, options) {
  const app = await openApp(url, tenantPostgres, options)
  await app.register(tenantPrisma, { client: (adapter) => new PrismaClient({ adapter }) })
  return (tenantId, priority) => app.tenancy.run(tenantId, ({ prisma }) => select(prisma, { priority }))
}
