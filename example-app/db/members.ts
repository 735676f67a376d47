// central.db sees every workspace's members, so here, unlike in a tenant's db, each query must name the workspace.
import { and, eq } from 'drizzle-orm'
import type { FastifyInstance } from 'fastify'
import { memberships, users, type Role } from './central-schema.js'

export interface Member {
  id: string
  name: string
  email: string
  role: Role
}

export async function listMembers (app: FastifyInstance, workspaceId: string): Promise<Member[]> {
  return await app.tenancy.central.db
    .select({ id: users.id, name: users.name, email: users.email, role: memberships.role })
    .from(memberships).innerJoin(users, eq(users.id, memberships.userId))
    .where(eq(memberships.workspaceId, workspaceId)).orderBy(users.name, users.email)
}

/** Resolves to false if the user was a member already. */
export async function addMember (
  app: FastifyInstance,
  workspaceId: string,
  userId: string,
  role: Role
): Promise<boolean> {
  const added = await app.tenancy.central.db
    .insert(memberships)
    .values({ workspaceId, userId, role })
    .onConflictDoNothing()
    .returning()
  return added.length > 0
}

/** A role of `null` removes the member. Resolves to false, with nothing changed, if that would leave no admin. */
export async function changeMember (
  app: FastifyInstance,
  workspaceId: string,
  userId: string,
  role: Role | null
): Promise<boolean> {
  return await app.tenancy.central.db.transaction(async (tx) => {
    const inWorkspace = eq(memberships.workspaceId, workspaceId)
    // Locked, or two admins who remove each other at once would each see that one is left.
    const all = await tx.select().from(memberships).where(inWorkspace).orderBy(memberships.userId).for('update')
    if (role !== 'admin' && !all.some((other) => other.role === 'admin' && other.userId !== userId)) return false

    const theirs = and(inWorkspace, eq(memberships.userId, userId))
    if (role === null) await tx.delete(memberships).where(theirs)
    else await tx.update(memberships).set({ role }).where(theirs)
    return true
  })
}
