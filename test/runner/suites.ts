import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs'
import { dirname, join, relative, resolve, sep } from 'node:path'

export const ROOT = resolve(import.meta.dirname, '../..')

/** The files that take longest, longest first. They start first, so that a run does not end with one of them alone. */
const SLOWEST = [
  'test/release/package.test.ts',
  'test/release/layers/isolation.test.ts',
  'test/release/example-app/browser-logins.test.ts',
  'test/release/layers/guides.test.ts',
  'test/release/example-app/example-app.test.ts',
  'test/release/sqlite/guide.test.ts',
  'test/release/example-app/browser.test.ts',
  'test/release/example-app/pages.test.ts',
  'test/release/example-app/redis.test.ts',
  'test/release/docs/samples.test.ts',
  'test/release/docs/tutorial.test.ts',
  'test/release/types/types.test.ts',
  'test/release/docs/types.test.ts',
  'test/release/layers/drizzle-kit.test.ts',
  'test/release/layers/drizzle-types.test.ts',
  'test/release/layers/better-auth.test.ts',
  'test/cli/database.test.ts',
  'test/cli/registry.test.ts',
  'test/database/transfer/interrupted.test.ts',
  'test/database/transfer/move.test.ts',
  'test/cli/transfer.test.ts',
  'test/cli/usage.test.ts',
  'test/cli/rotate-secrets.test.ts',
  'test/cli/repl.test.ts',
  'test/database/spares/stock.test.ts',
  'test/database/connection-pool.test.ts',
  'test/database/lifecycle.test.ts',
  'test/core/monitoring/readiness.test.ts',
  'test/stores/postgres-processes.test.ts',
  'test/core/shutdown-servers.test.ts',
  'test/core/registry/refresh.test.ts',
  'test/cli/app-files.test.ts',
  'test/database/adapters/drizzle/migrations.test.ts',
  'test/database/behaviour.test.ts',
  'test/database/doctor.test.ts',
  'test/database/transfer/import.test.ts',
  'test/database/transfer/restore.test.ts',
  'test/database/replication.test.ts',
  'test/database/servers.test.ts',
  'test/database/spares/migrations.test.ts',
  'test/features/queue/faults.test.ts',
  'test/features/queue/fairness.test.ts',
  'test/features/queue/concurrency.test.ts',
  'test/features/queue/parking.test.ts',
  'test/features/redis-failover.test.ts',
  'test/cli/terminal.test.ts',
  'test/database/purge.test.ts',
  'test/database/own-roles.test.ts',
  'test/database/own-roles-compatibility.test.ts',
  'test/database/indexes.test.ts',
  'test/database/adapters/drizzle/tables.test.ts',
  'test/stores/postgres-outages.test.ts',
  'test/stores/redis.test.ts',
  'test/features/views/templates.test.ts',
  'test/testing/leak-check.test.ts',
  'test/testing/blind-spots.test.ts'
]

/** The drill has time limits for recovery, which the load of other test files could make it miss. */
export const runsAlone = (file: string): boolean => file === 'test/release/drill.test.ts'

const SERVER_OR_PROCESS = /\/helpers\/(?:postgres|redis|s3)\.js$|^node:child_process$/

/** Whether a file, or a module of the tests that it imports, starts a server or another process. */
function needsServerOrProcess (file: string, seen = new Set<string>()): boolean {
  if (seen.has(file) || !file.startsWith(join(ROOT, 'test')) || !existsSync(file)) return false
  seen.add(file)
  return [...readFileSync(file, 'utf8').matchAll(/^(?:import|export|\}) .*?from '(.*)'$/gm)].some(([, specifier]) => {
    if (SERVER_OR_PROCESS.test(specifier)) return true
    return needsServerOrProcess(resolve(dirname(file), specifier.replace(/\.js$/, '.ts')), seen)
  })
}

/** The command line's tests count too, because they install the built package in a project and run it from there. */
export const isRelease = (file: string): boolean => /^test\/(?:release|cli)\//.test(file)
export const isUnit = (file: string): boolean => !isRelease(file) && !needsServerOrProcess(join(ROOT, file))

export const SUITES: Record<string, (file: string) => boolean> = {
  default: (file) => !isRelease(file),
  unit: isUnit,
  release: isRelease
}

/** The file itself, or the test files in a folder. The paths start at the repository's root. */
export function findTests (path: string): string[] {
  if (!statSync(path).isDirectory()) return [relative(ROOT, path).replaceAll(sep, '/')]
  return readdirSync(path, { withFileTypes: true })
    .filter((entry) => entry.isDirectory() ? entry.name !== 'node_modules' : entry.name.endsWith('.test.ts'))
    .flatMap(({ name }) => findTests(join(path, name)))
}

export function slowestFirst (files: string[]): string[] {
  return [...new Set([...SLOWEST.filter((file) => files.includes(file)), ...files])]
}
