import type { Scope } from 'fastify-tenancy'
import { projects, tasks } from './schema.js'

/** Gives each new tenant a first project. `fastify-tenancy seed` may run it again, and then it adds no second one. */
export async function seed ({ db, tenant }: Scope): Promise<void> {
  await db.transaction(async (tx) => {
    const [project] = await tx.insert(projects).values({ name: 'Getting started' }).onConflictDoNothing().returning()
    if (project === undefined) return
    const title = `Upload a logo for ${tenant.data.name ?? tenant.slug}`
    await tx.insert(tasks).values({ projectId: project.id, title })
  })
}
