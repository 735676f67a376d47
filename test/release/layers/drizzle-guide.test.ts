// Follows docs/guide/drizzle.md in a project that has only Drizzle, starting from a single-tenant app.
import { readdir, readFile, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import t from 'tap'
import { query, testPostgres } from '../../helpers/postgres.js'
import { drizzleProject, readSamples, VERSIONS } from './drizzle-project.js'

const server = await testPostgres(t)
const [schema, ...program] = await readSamples('js')
const [setTenant] = await readSamples('sql')

const CHECK = `
  const ask = async (slug, url, payload) =>
    (await app.inject({ url, payload, method: payload ? 'POST' : 'GET', headers: { host: slug + '.localhost' } })).body
  await ask('globex', '/notes', { body: 'New' })
  const bodies = async (slug) => JSON.parse(await ask(slug, '/notes')).map(({ body }) => body)
  const seen = [await bodies('acme'), await bodies('globex'), await ask('acme', '/notes.ndjson')]
  console.log(JSON.stringify([...seen, await app.tenancy.doctor()]))
  await app.close()`

for (const version of VERSIONS) {
  t.test(`the guide turns an app's rows into its first tenant's, on Drizzle ${version}`, async (t) => {
    const project = await drizzleProject(t, version, ['postgres'])
    const url = await server.newDatabase()
    const config = { dialect: 'postgresql', schema: 'schema.js', out: 'migrations', dbCredentials: { url } }
    await project.write({
      'drizzle.config.js': `export default ${JSON.stringify(config)}`,
      'schema.js': `
        import { pgTable, serial, text } from 'drizzle-orm/pg-core'
        export const notes = pgTable('notes', { id: serial().primaryKey(), body: text().notNull() })`
    })
    await project.kit('generate')
    await project.kit('migrate')
    await query(url, "insert into notes (body) values ('Old')")

    await project.write({ 'schema.js': schema, 'app.js': [...program, CHECK].join('\n') })
    await project.kit('generate', '--name=tenants')
    const paths = await readdir(project.migrations, { recursive: true })
    const path = join(project.migrations, paths.find((path) => /tenants.*\.sql$/.test(path)))
    await writeFile(path, setTenant + await readFile(path, 'utf8'))
    await project.kit('migrate')

    t.strictSame(
      JSON.parse(await project.node(['app.js'], { DATABASE_URL: url })),
      [['Old'], ['New'], '{"id":1,"body":"Old","tenantId":"first"}\n', []]
    )
  })
}
