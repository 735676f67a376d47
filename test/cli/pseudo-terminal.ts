import { spawnSync } from 'node:child_process'
import { shellWord, until } from './project.js'

const hasScript = spawnSync('script', ['--version'], { encoding: 'utf8' }).stdout?.includes('util-linux') === true
const HINT = 'these tests need `script` from util-linux (on Debian: apt-get install bsdutils)'
if (!hasScript && process.env.CI === 'true') throw new Error(HINT)
/** The options of a test that needs a terminal. */
export const options = { skip: hasScript ? false : HINT }

/** On a pseudo-terminal, whose screen is `stdout`. */
export function onTerminal ({ launch, bin }, ...args) {
  const running = launch([
    'script',
    '--quiet',
    '--return',
    '--command',
    `exec ${[...bin, ...args].map(shellWord).join(' ')}`,
    '/dev/null'
  ])
  const sees = (text) => until(() => running.output.stdout.includes(text))
  return { ...running, sees, type: (keys) => running.child.stdin.write(keys) }
}
