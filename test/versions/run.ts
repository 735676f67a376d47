// Runs the core's tests with other versions than this checkout's: run.ts node | fastify
// The versions are installed here, and not by `npm install`, so that only those who run this download them.
import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { copyCheckout, createScratchFolder } from '../runner/compiled-copy.js'
import { ROOT } from '../runner/suites.js'

const NODE_MAJOR = '24'
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
const [, oldestFastify] = /^\^(\d+\.\d+\.\d+)$/.exec(manifest.peerDependencies.fastify)

const name = process.argv[2]
if (name !== 'node' && name !== 'fastify') throw new Error('Pass node or fastify')
if (!existsSync(join(ROOT, 'dist'))) throw new Error('Run npm run build first')
const version = name === 'node' ? NODE_MAJOR : oldestFastify

// The tests run in a copy inside the checkout. An import finds the copy's one package first, and the others above it.
const copy = createScratchFolder(`${name}-`)
try {
  writeFileSync(join(copy, 'package.json'), JSON.stringify({ allowScripts: { node: true } }))
  execFileSync(
    'npm',
    ['install', `${name}@${version}`, '--prefix', copy, '--install-strategy=shallow', '--no-audit', '--no-fund'],
    { cwd: copy, stdio: 'inherit' }
  )
  copyCheckout(copy)
  const node = name === 'node' ? join(copy, 'node_modules/node/bin/node') : process.execPath
  const { status, error } = spawnSync(node, ['--import=tsx', 'test/run.ts', 'test/versions/check.ts', 'test/core'], {
    cwd: copy,
    env: { ...process.env, PATH: dirname(node) + delimiter + process.env.PATH, TEST_VERSION: `${name}@${version}` },
    stdio: 'inherit'
  })
  if (error !== undefined) throw error
  process.exitCode = status ?? 1
} finally {
  rmSync(copy, { recursive: true, force: true })
}
