import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdir, readdir, readFile, symlink, writeFile } from 'node:fs/promises'
import { connect } from 'node:net'
import { dirname, join, resolve } from 'node:path'
import { until } from '../../helpers/app.js'

export const root = resolve(import.meta.dirname, '../../..')
export const read = (page: string) => readFile(join(root, page), 'utf8')

export const manualPages = (await readdir(join(root, 'docs'), { recursive: true }))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`)
export const pages = ['README.md', 'CONTRIBUTING.md', 'SECURITY.md', ...manualPages]

/** The fenced blocks. One whose first line is a comment with only a file's name has that as `file`. */
export function samplesOf (text: string) {
  return [...text.matchAll(/^```(\w*)\n(.*?)^```/gms)].map(([, language, code]) => ({
    language, code, file: /^(?:\/\/|#) ([\w/.-]*\.\w+)\n/.exec(code)?.[1]
  }))
}

/** A `js` sample that makes an app starts a program, and the samples after it go on with that program. */
export function programsOf (text: string) {
  const programs: Array<{ code: string, files: Record<string, string> }> = []
  for (const { code, file } of samplesOf(text).filter(({ language }) => language === 'js')) {
    if (programs.length === 0 || (file === undefined && code.includes('app = Fastify('))) {
      programs.push({ code: '', files: {} })
    }
    if (file === undefined) programs.at(-1).code += `${code}\n`
    else programs.at(-1).files[file] = code
  }
  return programs
}

export async function writeFiles (folder: string, files: Record<string, string>) {
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(folder, name)), { recursive: true })
    await writeFile(join(folder, name), content)
  }
}

/** A folder with these files, in which `fastify-tenancy` is the built package. */
export async function projectWith (t, files: Record<string, string>): Promise<string> {
  const folder = t.testdir({ node_modules: {} })
  await symlink(root, join(folder, 'node_modules/fastify-tenancy'), 'junction')
  await writeFiles(folder, { 'package.json': '{ "type": "module" }', ...files })
  return folder
}

function isListening (port: number): Promise<boolean> {
  const socket = connect(port, '127.0.0.1')
  return once(socket, 'connect').then(() => true, () => false).finally(() => socket.destroy())
}

/**
 * Runs a shell command until it listens on `port`. Resolves to a function that ends it and its children, as `t` also
 * does.
 */
export async function serve (t, command: string, port: number, options: { cwd: string, env: object }) {
  const child = spawn('bash', ['-c', command], { ...options, detached: true, stdio: ['ignore', 'ignore', 'inherit'] })
  const isRunning = () => child.exitCode === null && child.signalCode === null
  async function stop () {
    if (!isRunning()) return
    process.kill(-child.pid, 'SIGKILL')
    await until(async () => !isRunning() && !await isListening(port))
  }
  t.teardown(stop)
  await until(async () => !isRunning() || await isListening(port), 60_000)
  if (!isRunning()) throw new Error(`${command} ended before it listened`)
  return stop
}
