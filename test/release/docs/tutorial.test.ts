import { execFile } from 'node:child_process'
import { mkdir, mkdtemp, readFile, rm, symlink, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { overHttp, summary } from '../../helpers/app.js'
import { query, testPostgres } from '../../helpers/postgres.js'
import { freePort, systemProgram } from '../../helpers/programs.js'
import { findSamples, read, root, serve, writeFiles } from './manual.js'

/** What `npm install` would do, from this checkout. */
async function link (folder: string, name: string) {
  const source = name === 'fastify-tenancy' ? root : join(root, 'node_modules', name)
  const target = join(folder, 'node_modules', name)
  await mkdir(dirname(target), { recursive: true })
  await mkdir(join(folder, 'node_modules/.bin'), { recursive: true })
  await symlink(source, target, 'junction')
  const { bin = {} } = JSON.parse(await readFile(join(source, 'package.json'), 'utf8'))
  for (const [command, file] of Object.entries(typeof bin === 'string' ? { [name]: bin } : bin)) {
    await writeFile(
      join(folder, 'node_modules/.bin', command),
      `#!/bin/sh\nexec node '${join(target, file)}' "$@"\n`,
      { mode: 0o755 }
    )
  }
}

async function applyDiff (file: string, diff: string) {
  const without = (sign) =>
    diff
      .split('\n')
      .slice(1, -1)
      .filter((line) => line[0] !== sign)
      .map((line) => line.slice(1))
      .join('\n')
  const text = await readFile(file, 'utf8')
  if (!text.includes(without('+'))) throw new Error(`The change does not fit ${file}`)
  await writeFile(file, text.replace(without('+'), () => without('-')))
}

const toLines = (text: string) => text.trim().split('\n')

/** A pattern for one whole line, in which `…` matches anything and a run of spaces matches any run of spaces. */
const toPattern = (line: string) =>
  new RegExp(
    `^${line
      .replace(/[.*+?^${}()|[\]\\]/g, '\\$&')
      .replace(/ ?…/g, '.*')
      .replace(/ +/g, ' +')}$`,
    'm'
  )

t.test('following the tutorial gives an app that keeps two tenants apart', { skip: systemProgram('curl').skip }, async (t) => {
  const { url } = await testPostgres(t)
  const port = await freePort()
  // Outside the repository, so that only what the page installs can be imported.
  const home = await mkdtemp(join(tmpdir(), 'tutorial-'))
  t.teardown(() => rm(home, { recursive: true, force: true }))
  const env = { PATH: process.env.PATH, HOME: home, npm_config_offline: 'true', npm_config_update_notifier: 'false' }
  let cwd = home
  let output = ''
  let stop

  const run = async (script: string) =>
    (await promisify(execFile)('bash', ['-ec', script], { cwd, env, timeout: 120_000 })).stdout

  async function follow (script: string) {
    if (script.startsWith('docker ')) return
    if (script === 'npx tsx server.ts\n') {
      await stop?.()
      stop = await serve(t, script, port, { cwd, env })
      return
    }
    const INSTALL = /^npm install (?:--save-dev )?(.*)/gm
    output = await run(script.replace(INSTALL, ''))
    cwd = join(cwd, /\bcd (\S+)/.exec(script)?.[1] ?? '')
    for (const [, names] of script.matchAll(INSTALL)) for (const name of names.split(' ')) await link(cwd, name)
  }

  const page = (await read('docs/guide/tutorial.md')).replaceAll('3000', port).replace(/postgres:\/\/\S+/, url)
  for (const { language, code, file } of findSamples(page)) {
    if (language === 'sh') await follow(code)
    else if (language === 'diff') await applyDiff(join(cwd, file), code)
    else if (language !== 'text') await writeFiles(cwd, { [file]: code })
    else if (code.startsWith('[') || code.startsWith('{')) {
      const shown = toLines(code)
      // A line that fits its pattern is replaced by that pattern, so that a failure shows only the lines that differ.
      const printed = toLines(output).map((line, at) => toPattern(shown[at] ?? '').test(line) ? shown[at] : line)
      t.strictSame(printed, shown, 'the responses are as shown')
    } else {
      t.strictSame(toLines(code).filter((line) => !toPattern(line).test(output)), [], 'every line shown is printed')
    }
  }

  const login = async (slug) => ({ authorization: `Bearer ${(await run(`npx tsx token.ts ${slug}`)).trim()}` })
  const [acme, globex] = await Promise.all([login('acme'), login('globex')])
  const notes = async (slug, headers, options = {}) =>
    summary(await overHttp(port, `${slug}.localhost`, '/notes', { headers, ...options }))
  const post = (slug, headers, body) =>
    notes(
      slug,
      { ...headers, 'content-type': 'application/json' },
      { method: 'POST', body: JSON.stringify({ body }) }
    )

  t.equal(await post('globex', globex, 'Sell hammocks'), '')
  t.equal(await post('acme', globex, 'Not ours'), '403 MISMATCH')
  t.equal(await notes('acme', globex), '403 MISMATCH')
  t.strictSame(await Promise.all([notes('acme', acme), notes('globex', globex)]), [
    '[{"body":"Buy anvils"}]',
    '[{"body":"Sell hammocks"}]'
  ])
  t.equal(summary(await overHttp(port, 'localhost')), 'Notes for teams\n')
  t.equal(
    (
      await query(
        url,
        "select table_schema from information_schema.columns where table_name = 'notes' and column_name = 'pinned'"
      )
    ).length,
    2
  )
})
