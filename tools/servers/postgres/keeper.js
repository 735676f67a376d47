// Runs one Postgres program, and stops it when the standard input ends. The system ends that input when the parent
// dies, even by SIGKILL. Plain JavaScript, so that it starts without a loader.
import { spawn } from 'node:child_process'
import { openSync, rmSync } from 'node:fs'

const { file, args, folder, account, temporaryFolders } = JSON.parse(process.env.KEEPER_JOB)

// An open folder can be reached through /proc even by an account that may not enter its parents, such as /root.
const byHandle = account !== undefined && process.platform === 'linux'
const child = spawn(file, ['-D', byHandle ? '/proc/self/fd/3' : folder, ...args], {
  ...account,
  cwd: '/',
  stdio: ['ignore', 'ignore', 'inherit', byHandle ? openSync(folder, 'r') : 'ignore']
})

let asked = false
let abandoned = false

process.stdin.on('data', () => { asked = true }).on('error', () => {}).on('close', () => {
  abandoned = !asked
  stop()
})
process.on('SIGTERM', stop).on('SIGINT', stop)

child.on('error', (error) => console.error(error.message)).on('close', (code) => {
  if (abandoned) for (const each of temporaryFolders) rmSync(each, { recursive: true, force: true })
  process.exit(code === 0 ? 0 : 1)
})

function stop () {
  // To Postgres these mean a fast shutdown, and one without a checkpoint.
  child.kill('SIGINT')
  setTimeout(() => child.kill('SIGQUIT'), 10_000)
}
