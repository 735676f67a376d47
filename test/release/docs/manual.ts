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

/** A first line that is a comment with only a file's name, in JavaScript, SQL, an ini file or EJS. */
const FILE_NAME_COMMENT = /^(?:\/\/|--|#|<%#) ([\w/.-]*\.\w+)(?: -%>)?\n/

/** The fenced code blocks of a page. `file` is set for a block whose first line names a file. */
export function findSamples (text: string) {
  return [...text.matchAll(/^```(\w*)\n(.*?)^```/gms)].map(([, language, code]) => ({
    language, code, file: FILE_NAME_COMMENT.exec(code)?.[1]
  }))
}

/** The samples that name a file and that a `js` program can load, by path. */
export function findFiles (text: string): Record<string, string> {
  const named = findSamples(text).filter(({ language, file }) => file !== undefined && ['js', 'ejs'].includes(language))
  return Object.fromEntries(named.map(({ file, code }) => [file, code]))
}

/**
 * Groups a page's `js` samples into programs. A sample that creates an app starts a program, and the samples after it
 * continue that program. Every program gets all the files that the page shows.
 */
export function findPrograms (text: string) {
  const programs: string[][] = []
  for (const { language, code, file } of findSamples(text)) {
    if (language !== 'js' || file !== undefined) continue
    if (programs.length === 0 || code.includes('app = Fastify(')) programs.push([])
    programs.at(-1).push(code)
  }
  return programs.map((samples) => ({ samples, code: samples.join('\n'), files: findFiles(text) }))
}

export async function writeFiles (folder: string, files: Record<string, string>) {
  for (const [name, content] of Object.entries(files)) {
    await mkdir(dirname(join(folder, name)), { recursive: true })
    await writeFile(join(folder, name), content)
  }
}

/** Creates a folder with these files, in which `fastify-tenancy` is the built package. */
export async function createProject (t, files: Record<string, string>): Promise<string> {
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
 * Starts a shell command, and waits until it listens on `port`. Resolves to a function that ends the command and its
 * children. The test's teardown calls that function too.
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
