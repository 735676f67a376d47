// Compiles one program against each version of Drizzle, and checks this package's declarations too.
import { join } from 'node:path'
import t from 'tap'
import ts from 'typescript'
import { drizzleProject, readSamples, VERSIONS } from './drizzle-project.js'

const SCHEMA = `
  import { bigint, index, integer, pgTable, serial, text } from 'drizzle-orm/pg-core'
  import { tenantForeignKey, tenantTable, tenantUnique } from 'fastify-tenancy/drizzle'

  export const users = tenantTable('users', { id: serial().primaryKey(), email: text().notNull() }, {
    extra: (t) => [tenantUnique(t.email).nullsNotDistinct(), index().on(t.tenantId, t.email.desc())]
  })
  export const tasks = tenantTable('tasks', (c) => ({ ownerId: c.integer(), teamId: c.integer().notNull() }), {
    contexts: { team: 'teamId' },
    extra: (t) => [tenantForeignKey({ columns: [t.ownerId], foreignColumns: [users.id] })]
  })
  export const invoices = tenantTable('invoices', { org: bigint({ mode: 'bigint' }), tags: text().array() }, {
    column: 'org'
  })
  export const plans = pgTable('plans', { seats: integer().references(() => users.id) })
  export const named = <Name extends string>(name: Name) => tenantTable(name, { body: text() })`

const SETUPS = {
  0.45: `
    import { relations, type InferSelectModel } from 'drizzle-orm'
    import type { PgColumnBuilderBase } from 'drizzle-orm/pg-core'
    import { tenantTable } from 'fastify-tenancy/drizzle'
    import { plans, tasks, users } from './schema.js'

    export const options = {
      schema: { users, tasks, links: relations(users, ({ many }) => ({ tasks: many(tasks) })) },
      centralSchema: { plans }
    }
    export const tenantId: InferSelectModel<typeof users, { dbColumnNames: true }>['tenant_id'] = 'a'
    export const wrap = <Columns extends Record<string, PgColumnBuilderBase>>(columns: Columns) =>
      tenantTable('a', columns)
    export const findTenant = <Columns extends Record<string, PgColumnBuilderBase>>(columns: Columns): unknown =>
      wrap(columns).tenantId`,
  '1.0': `
    import { defineRelations } from 'drizzle-orm'
    import { plans, tasks, users } from './schema.js'

    export const options = {
      relations: defineRelations({ users, tasks }, (r) =>
        ({ users: { tasks: r.many.tasks({ from: r.users.id, to: r.tasks.ownerId }) } })),
      centralRelations: defineRelations({ plans })
    }`
}

const PROGRAM = `
  import { eq } from 'drizzle-orm'
  import { text } from 'drizzle-orm/pg-core'
  import Fastify from 'fastify'
  import type {} from 'fastify-tenancy'
  import tenantDatabase from 'fastify-tenancy/database'
  import { streamRows, tenantTable } from 'fastify-tenancy/drizzle'
  import { invoices, named, plans, tasks, users } from './schema.js'
  import { options } from './setup.js'

  type Options = typeof options
  declare module 'fastify-tenancy/database' {
    interface DatabaseTypes extends Options {}
  }
  type Same<A, B> =
    [A, keyof A] extends [B, keyof B] ? [B] extends [A] ? 0 extends 1 & A[keyof A] ? false : true : false : false
  declare function same<A, B> (proof: Same<A, B>): void

  const app = Fastify()
  await app.register(tenantDatabase, { url: '', ...options, sharedTables: { read: [plans] } })
  const { db, central } = app.tenancy

  same<typeof users.$inferSelect, { id: number, email: string, tenantId: string }>(true)
  same<typeof users.$inferInsert, { id?: number, email: string, tenantId?: string }>(true)
  same<typeof tasks.$inferInsert, { ownerId?: number | null, teamId?: number, tenantId?: string }>(true)
  same<typeof invoices.$inferSelect, { org: bigint, tags: string[] | null }>(true)
  same<typeof invoices.$inferInsert, { org?: bigint, tags?: string[] | null }>(true)
  same<ReturnType<typeof named<'a'>>['$inferSelect'], { body: string | null, tenantId: string }>(true)

  await db.insert(users).values({ email: 'a' }).onConflictDoNothing({ target: [users.tenantId, users.email] })
  const related = db.query.users.findMany({ columns: { id: true }, with: { tasks: { columns: { teamId: true } } } })
  for await (const row of streamRows(related)) same<typeof row, { id: number, tasks: Array<{ teamId: number }> }>(true)
  const plan = await central.db.query.plans.findMany()
  same<typeof plan[number], { seats: number | null }>(true)
  await db.transaction(async (tx) => {
    const joined = tx.select({ team: tasks.teamId, tenant: users.tenantId }).from(tasks)
      .leftJoin(users, eq(users.id, tasks.ownerId)).orderBy(users.id).limit(5)
    for await (const row of streamRows(joined, { batchSize: 1 })) {
      same<typeof row, { team: number, tenant: string | null }>(true)
    }
  })

  // @ts-expect-error a required column is still required
  db.insert(users).values({})
  // @ts-expect-error no such column
  tenantTable('a', { a: text() }, { column: 'b' })
  // @ts-expect-error not a column
  tenantTable('a', { a: 1 })
  // @ts-expect-error only the central database has it
  db.query.plans.findMany()
  // @ts-expect-error not a list
  streamRows(db.query.users.findFirst())
  // @ts-expect-error awaited already
  streamRows(await related)`

const { options } = ts.convertCompilerOptionsFromJson(
  { strict: true, target: 'es2023', module: 'nodenext', types: ['node'], declaration: true, skipLibCheck: false },
  '.'
)

// To save time, the compilations share parsed files.
const host = ts.createCompilerHost(options)
const parsed = new Map()
const parse = host.getSourceFile
host.getSourceFile = (name, ...rest) => parsed.get(name) ?? parsed.set(name, parse(name, ...rest)).get(name)

/** Drizzle's own declarations name drivers that are not installed, so the linked packages are not checked. */
function compile (t, { folder }) {
  const program = ts.createProgram([join(folder, 'main.ts')], options, host)
  const files = program.getSourceFiles().filter(({ fileName }) => fileName.startsWith(folder))
  t.ok(files.some(({ fileName }) => fileName.endsWith('fastify-tenancy/dist/plugins/drizzle.d.ts')))
  const errors = files.flatMap((file) =>
    [...program.getSemanticDiagnostics(file), ...program.getDeclarationDiagnostics(file)])
  t.equal(ts.formatDiagnostics(errors, host), '')
}

for (const version of VERSIONS) {
  t.test(`a program and the declarations compile with Drizzle ${version}`, async (t) => {
    const project = await drizzleProject(t, version, ['@types/node'])
    await project.write({ 'schema.ts': SCHEMA, 'setup.ts': SETUPS[version], 'main.ts': PROGRAM })
    compile(t, project)
  })
}

t.test("the guide's sample for Drizzle 1.0 compiles", async (t) => {
  const project = await drizzleProject(t, '1.0', ['@types/node'])
  const [[schema], [main]] = [await readSamples('js'), await readSamples('typescript')]
  await project.write({ 'schema.ts': schema, 'main.ts': main })
  compile(t, project)
})
