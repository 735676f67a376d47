import { spawnSync } from 'node:child_process'
import { join, resolve } from 'node:path'
import t from 'tap'

const root = resolve(import.meta.dirname, '../../..')

// Merging into an interface holds for a whole program, so each folder has a tsconfig of its own.
t.test('the built types behave as the type tests say', async (t) => {
  const { status, stdout, stderr } = spawnSync(
    '/usr/bin/env',
    ['-u', 'NODE_OPTIONS', join(root, 'node_modules/.bin/tstyche'), 'test/release/types/'],
    { cwd: root, encoding: 'utf8' }
  )
  t.equal(status, 0, 'tstyche passes', { output: stdout + stderr })
})
