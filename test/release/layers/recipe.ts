// Runs a page's samples in a project that has only that page's library, on a real socket, with two tenants.
import { createProject } from '../../../tools/layers/project.js'
import { listen, overHttp } from '../../helpers/app.js'
import { testPostgres } from '../../helpers/postgres.js'
import { findSamples, read, root } from '../docs/manual.js'

export const SLUGS = ['acme', 'globex']

/** Changes a sample, to show what happens without one of its precautions. */
export function replace (text: string, from: string | RegExp, to: string): string {
  const changed = text.replace(from, () => to)
  if (changed === text) throw new Error(`The sample has no ${from}`)
  return changed
}

/** The tenant column and the policies of a tenant table. The caller changes the keys. */
export function toTenantTables (...tables: string[]): string {
  const current = "nullif(current_setting('tenancy.tenant_id', true), '')"
  return tables.map((table) => `
    alter table "${table}" add tenant_id text not null default ${current}, enable row level security;
    create policy tenancy_base on "${table}" using (true);
    create policy tenancy_isolation on "${table}" as restrictive
      using (tenant_id = ${current}) with check (tenant_id = ${current});`).join('')
}

export async function loadRecipe (t, page: string, packages: string[]) {
  const [server, project] = await Promise.all([testPostgres(t), createProject(packages)])
  t.teardown(project.remove)
  const samples = findSamples(await read(`docs/guide/${page}.md`))
  const code = samples.filter(({ language }) => language === 'js' || language === 'ts')
  const files = Object.fromEntries(code.filter(({ file }) => file).map(({ file, code }) => [file, code]))
  let apps = 0

  /** Writes the page's files, and `others` over them, into a new folder of the project. */
  async function write (others: Record<string, string> = {}): Promise<string> {
    const folder = `app-${++apps}`
    const entries = Object.entries({ ...files, ...others })
    await project.write(Object.fromEntries(entries.map(([name, text]) => [`${folder}/${name}`, text])))
    return folder
  }

  /** Starts `program`, which has a variable `app`, on a new database. Its exports are returned too. */
  async function start (t, program: string, others: Record<string, string> = {}, isolation?: string) {
    const url = process.env.DATABASE_URL = await server.newDatabase()
    const main = `${replace(program, "'./migrations'", "import.meta.dirname + '/migrations'")}\nexport { app }`
    const folder = await write({ ...others, 'main.js': main })
    const exported: any = await project.load(`${folder}/main.js`)
    t.teardown(() => exported.app.close())
    const port = await listen(exported.app)
    for (const id of SLUGS) await exported.app.tenancy.tenants.create({ id, database: { isolation } })

    /** Sends a GET, or a POST if there is a `body`. */
    async function ask (slug: string, path: string, body?: unknown, headers: object = {}) {
      const response: any = await overHttp(port, `${slug}.example.com`, path, {
        method: body === undefined ? 'GET' : 'POST',
        headers: body === undefined ? headers : { 'content-type': 'application/json', ...headers },
        body: JSON.stringify(body)
      })
      const isJson = response.body !== '' && response.headers['content-type']?.includes('json')
      return { ...response, json: isJson ? JSON.parse(response.body) : undefined }
    }
    return { ...exported, url, folder, port, ask }
  }

  /** Resolves to the compiler's errors. The project must have @types/node. */
  async function typeCheck (paths: string[], ...options: string[]): Promise<string> {
    return await project.node([
      `${root}/node_modules/typescript/bin/tsc`,
      ...'--strict --noEmit --skipLibCheck --module nodenext --target es2023 --types node'.split(' '),
      ...options,
      ...paths
    ]).catch((error) => error.stdout || error.message)
  }

  return {
    server,
    project,
    files,
    /** The samples that name no file, in order. */
    fragments: code.filter(({ file }) => !file).map(({ code }) => code),
    sql: samples.filter(({ language }) => language === 'sql').map(({ code }) => code),
    write,
    start,
    typeCheck
  }
}
