import { execFile } from 'node:child_process'
import { existsSync } from 'node:fs'
import { readdir, readFile, symlink, mkdir, writeFile } from 'node:fs/promises'
import path from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { errors } from '../plugins/tenancy.js'
import { testPostgres } from './helpers/postgres.js'
import { redisServer, testRedis } from './helpers/redis.js'

const root = path.resolve(import.meta.dirname, '..')
const pages = ['README.md', ...(await readdir(path.join(root, 'docs'))).map((name) => `docs/${name}`)]
const read = (page) => readFile(path.join(root, page), 'utf8')
const server = await testPostgres(t)
const redis = redisServer.skip ? undefined : await testRedis(t)
let databases = 0

// A `js` sample that makes an app starts a program, and the samples after it go on with that program.
const programs = []
for (const page of pages) {
  for (const [index, [, sample]] of [...(await read(page)).matchAll(/^```js\n(.*?)^```/gms)].entries()) {
    if (index === 0 || sample.includes('app = Fastify(')) programs.push({ name: `${page} from sample ${index + 1}`, samples: [] })
    programs.at(-1).samples.push(sample)
  }
}

for (const { name, samples } of programs) {
  t.test(`${name} runs against the built package`, { skip: samples.join().includes('REDIS_URL') && redisServer.skip }, async (t) => {
    const folder = t.testdir()
    await mkdir(path.join(folder, 'node_modules'))
    await symlink(root, path.join(folder, 'node_modules/fastify-tenancy'), 'junction')
    await writeFile(path.join(folder, 'package.json'), '{}')
    await writeFile(path.join(folder, 'app.mjs'), `${samples.join('\n').replace(/app\.listen\(.*\)/, 'null')}\nawait app.ready()\nawait app.close()\nconsole.log('done')`)
    const env = { PATH: process.env.PATH, DATABASE_URL: await server.newDatabase(), REDIS_URL: `${redis?.url}/${++databases}` }
    const { stdout } = await promisify(execFile)(process.execPath, ['app.mjs'], { cwd: folder, env, timeout: 30_000 })
    t.match(stdout, /done\n$/)
  })
}

t.test('every link between pages leads to a page and a heading', async (t) => {
  for (const page of pages) {
    for (const [, file, anchor] of (await read(page)).matchAll(/\]\((?!http)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = file === '' ? page : path.join(path.dirname(page), file)
      if (!t.ok(existsSync(path.join(root, target)), `${page}: ${target}`) || anchor === undefined) continue
      const headings = (await read(target)).match(/^#+ .*/gm).map((line) => line.replace(/^#+ /, '').toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-'))
      t.ok(headings.includes(anchor), `${page}: ${target}#${anchor}`)
    }
  }
})

t.test('the errors page lists every code with its status', async (t) => {
  const listed = [...(await read('docs/errors.md')).matchAll(/^\| `(FST_\w+)` \| (\d+)/gm)].map(([, code, status]) => [code, Number(status)])
  t.same(listed, Object.entries(errors).map(([code, Class]) => [code, new Class().statusCode]))
})
