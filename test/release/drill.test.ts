import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { chmod, mkdtemp, readdir, readFile, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import t from 'tap'
import { FAULTS } from '../../tools/drill/faults/schedule.js'
import { hasFields } from '../helpers/fields.js'
import { redisServer } from '../helpers/redis.js'

const { skip } = redisServer
const RUN = fileURLToPath(new URL('../../tools/drill/run.ts', import.meta.url))

/** `interruptAt` is the output at which it gets Ctrl-C's signal. */
async function drill (t, flags: string, interruptAt?: RegExp) {
  const folder = await mkdtemp(join(tmpdir(), 'test-drill-'))
  // Under root, Postgres runs as another user.
  await chmod(folder, 0o755)
  const args = [
    '-u',
    'NODE_OPTIONS',
    `TMPDIR=${folder}`,
    process.execPath,
    '--import=tsx',
    RUN,
    '--rounds=1',
    '--minutes=7',
    ...flags.split(' ')
  ]
  const child = spawn('/usr/bin/env', args, { stdio: ['ignore', 'pipe', 'pipe'] })
  const closed = once(child, 'close')
  t.teardown(async () => {
    child.kill()
    await closed
    await rm(folder, { recursive: true, force: true })
  })
  let output = ''
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk
      if (interruptAt?.test(output) && !child.killed) child.kill('SIGINT')
    })
  }
  const [code] = await closed
  return { code, output, leftovers: (await readdir(folder)).filter((name) => !name.startsWith('tsx-')) }
}

/** Only these lines are compared, so that a failed assertion shows the cause and not the drill's progress. */
function listFindings (output: string): string[] {
  return output.match(/(?<=^ {2})[a-z]+, .*: [\d,]+\. The first: .*/gm) ?? []
}

function assertCaught (t, { code, output }, findings: string[]) {
  t.equal(code, 1)
  const found = listFindings(output)
  t.strictSame(found.filter((line) => line.startsWith('proof, the run ended early')), [], 'it reaches the audit')
  for (const finding of findings) t.match(found.join('\n'), new RegExp(`^${finding}: [1-9]`, 'm'), finding)
}

/** An interrupted move is slow, so only one way to interrupt it is tried here. */
const SHORT_RUN = Object.keys(FAULTS).filter((fault) => !['kill-mover-backends', 'freeze-mover'].includes(fault))

t.test('one round of faults leaks nothing, loses nothing and leaves nothing behind', { skip }, async (t) => {
  const { code, output, leftovers } = await drill(t, `--operations=10000 --faults=${SHORT_RUN.join()}`)
  t.strictSame(listFindings(output), [], 'it finds nothing')
  t.equal(code, 0, 'it passes', { output })
  for (const fault of SHORT_RUN) t.match(output, new RegExp(`\\d  ${fault}: `), fault)
  t.strictSame(leftovers, [])
})

t.test('runs that must fail', { skip }, async (t) => {
  // The first of these spends most of its time waiting for a request to hang, so the others run beside it.
  t.jobs = 2

  t.test('lost and doubled writes, a hang, a crash, too many connections and a slow return are caught', async (t) => {
    const run = await drill(
      t,
      '--operations=1000 --faults=crowd,restart-redis --sabotage=writes,doubles,hang,crash,budget,recovery'
    )
    assertCaught(t, run, [
      'loss, stored row',
      'loss, file',
      'double, stored row',
      'double, update',
      'hang, POST',
      'crash, app',
      'budget, database',
      'recovery, restart-redis'
    ])
  })

  t.test('a scope that is kept for the next request is caught in every resource', async (t) => {
    const run = await drill(t, '--operations=2500 --faults=none --sabotage=scope')
    assertCaught(t, run, ['leak, notes', 'leak, cache load', 'leak, file', 'leak, stored row', 'loss, job'])
  })

  t.test('a table without row-level security, a wrong status and a false readiness are each caught', async (t) => {
    const run = await drill(t, '--operations=500 --faults=demote-redis --sabotage=policy,status,readiness')
    assertCaught(t, run, [
      'leak, notes',
      'doctor, unprotected-table',
      'failure, demote-redis, FST_TENANCY_REDIS_UNAVAILABLE',
      'readiness, cache',
      'readiness, queue'
    ])
    t.match(run.output, 'writes torn: 0')
  })

  t.test('a pool with no reserve and a plan that is ignored are caught', async (t) => {
    const run = await drill(t, '--operations=500 --faults=noisy-tenants --sabotage=reserve,limits')
    assertCaught(t, run, ['noise, (?:request|job)', 'limit, quota', 'limit, jobs'])
  })

  t.test('an interrupted run fails and cleans up', async (t) => {
    const { code, output, leftovers } = await drill(t, '--faults=rename,restart-postgres', /rename: /)
    t.equal(code, 1)
    t.match(output, 'stopped by SIGINT')
    t.strictSame(leftovers, [])
  })
})

t.test('the docs advise the Redis client that the drill recovers with', async (t) => {
  const optionsIn = async (file: string) =>
    (await readFile(new URL(`../../${file}`, import.meta.url), 'utf8')).match(/new Redis\(.*\{\n([^}]*?1000\))/)?.[1]
  const drilled = await optionsIn('tools/drill/app/main.ts')
  t.match(drilled, 'retryStrategy')
  t.equal(await optionsIn('docs/guide/redis.md'), drilled)
})

t.test('a wrong flag is named, and nothing starts', async (t) => {
  hasFields(t, await drill(t, '--sabotage=typo'), { code: 2, output: /--sabotage has no "typo"/ })
  hasFields(t, await drill(t, '--operations=1e6'), { code: 2, output: /--operations must be a whole number/ })
})
