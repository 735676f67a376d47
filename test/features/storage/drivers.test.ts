import { readdirSync, utimesSync, writeFileSync } from 'node:fs'
import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import t from 'tap'
import { localDisk } from '../../../plugins/storage.js'
import { diskContract } from '../../../plugins/testing.js'
import { memoryDisk } from './memory-disk.js'
import { gate, tempDir, treeOf } from './support.js'

t.test('the local disk keeps the contract', async (t) => {
  for (const { name, run } of diskContract((t) => localDisk({ root: tempDir(t) }))) t.test(name, run)
})

t.test('a driver with only the required methods keeps the contract', async (t) => {
  for (const { name, run } of diskContract(memoryDisk)) t.test(name, run)
})

t.test('a local write fails, and makes no folder, if another process deleted its folder meanwhile', async (t) => {
  const root = tempDir(t)
  const [begun, ending] = [gate(), gate()]
  const write = localDisk({ root }).write('private/t', 'deep/file', (async function * () {
    yield Buffer.from('x')
    begun.open()
    await ending.opened
  })())
  await begun.opened
  await localDisk({ root }).deleteFolder('private/t')
  ending.open()
  await t.rejects(write, { code: 'ENOENT' })
  t.strictSame(treeOf(root), ['.tmp'])
})

t.test('starting a local disk removes its own temp files that are a day old, and no others', async (t) => {
  const root = tempDir(t)
  await localDisk({ root }).start?.()
  const [old, young] = [`${'a'.repeat(32)}.${randomUUID()}`, `${'b'.repeat(32)}.${randomUUID()}`]
  for (const [name, hours] of [[old, 25], [young, 23], ['foreign', 25]] as const) {
    const time = new Date(Date.now() - hours * 3_600_000)
    writeFileSync(join(root, '.tmp', name), '')
    utimesSync(join(root, '.tmp', name), time, time)
  }
  await localDisk({ root }).start?.()
  t.strictSame(readdirSync(join(root, '.tmp')).sort(), [young, 'foreign'])
})
