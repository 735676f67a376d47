import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setImmediate as nextTurn } from 'node:timers/promises'
import t from 'tap'
import { localDisk } from '../../../plugins/storage.js'
import { tempDir, treeOf, until } from './support.js'

const countPending = () => process.getActiveResourcesInfo().filter((name) => name.startsWith('FSReq')).length

function writeFiles (directory, count) {
  mkdirSync(directory, { recursive: true })
  for (let index = 0; index < count; index++) writeFileSync(join(directory, `f${index}`), '')
}

t.test('deleting a folder keeps only a few file operations pending, whatever its shape', async (t) => {
  for (const [shape, directories, files] of [['flat', 1, 1000], ['nested', 400, 2]]) {
    const root = tempDir(t)
    for (let index = 0; index < directories; index++) writeFiles(join(root, `t/${index % 20}/${index}`), files)
    // The test's loader may still have file operations of its own.
    await until(() => countPending() === 0)
    const deletion = { isPending: true }
    const deleted = localDisk({ root }).deleteFolder('t').finally(() => { deletion.isPending = false })
    let most = 0
    for (; deletion.isPending; await nextTurn()) {
      most = Math.max(most, countPending())
    }
    await deleted
    t.ok(most > 0 && most <= 32, `${shape}: ${most} at once`)
    t.strictSame(treeOf(root), [])
  }
})

t.test('deleting a folder removes symbolic links, and nothing that they point to', async (t) => {
  const root = tempDir(t)
  writeFiles(join(root, 'other'), 1)
  writeFiles(join(root, 't/deep'), 1)
  for (const link of ['t/deep/link', 'linked']) symlinkSync(join(root, 'other'), join(root, link))
  symlinkSync(join(root, 'missing'), join(root, 't/broken'))
  for (const folder of ['t', 'linked']) await localDisk({ root }).deleteFolder(folder)
  t.strictSame(treeOf(root), ['other', 'other/f0'])
})

t.test('deleting a folder removes names that are not UTF-8', { skip: process.platform !== 'linux' }, async (t) => {
  const root = tempDir(t)
  const directory = Buffer.concat([Buffer.from(join(root, 't/')), Buffer.from([0xff])])
  mkdirSync(directory, { recursive: true })
  writeFileSync(Buffer.concat([directory, Buffer.from([0x2f, 0xfe])]), '')
  await localDisk({ root }).deleteFolder('t')
  t.strictSame(treeOf(root), [])
})

t.test('several processes can delete one folder at the same time', async (t) => {
  const root = tempDir(t)
  for (let index = 0; index < 50; index++) writeFiles(join(root, `t/${index % 5}/${index}`), 5)
  await Promise.all([1, 2, 3].map(() => localDisk({ root }).deleteFolder('t')))
  t.strictSame(treeOf(root), [])
})
