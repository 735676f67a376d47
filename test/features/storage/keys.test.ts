import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { join, posix, win32 } from 'node:path'
import fc from 'fast-check'
import t, { type Test } from 'tap'
import { checkKey } from '../../../lib/features/storage/keys.js'
import { decodeId, encodeId } from '../../../lib/shared/url-ids.js'
import type { Disk } from '../../../plugins/storage.js'
import { build, coded, collectKeys, tempDir, treeOf } from './support.js'

const RUNS = { seed: 20, numRuns: 3000 }
const tricky = fc.string({
  unit: fc.constantFrom('.', '..', '/', '\\', 'a', 'C:', ' ', '%2e', '\0', 'é'),
  maxLength: 8
})

function accepts (key: string): boolean {
  try {
    return checkKey(key) === key
  } catch (error) {
    if ((error as { code?: string }).code !== 'FST_TENANCY_INVALID') throw error
    return false
  }
}

async function refusedEverywhere (t: Test, disk: Disk, key: string): Promise<void> {
  const calls = {
    put: () => disk.put(key, 'x'),
    get: () => disk.get(key),
    stream: () => disk.stream(key),
    exists: () => disk.exists(key),
    delete: () => disk.delete(key),
    path: () => disk.path(key),
    list: () => collectKeys(disk.list(key))
  }
  for (const [name, call] of Object.entries(calls)) {
    await t.rejects(async () => await call(), coded('INVALID'), `${name} ${JSON.stringify(key)}`)
  }
}

t.test('an accepted key is already the plain spelling of a path inside the root, on POSIX and on Windows', async (t) => {
  t.doesNotThrow(() =>
    fc.assert(
      fc.property(
        tricky.filter(accepts),
        (key) =>
          posix.resolve('/root', key) === `/root/${key}` &&
          win32.join('C:\\root', key) === `C:\\root\\${key.replaceAll('/', '\\')}`
      ),
      RUNS
    )
  )
})

t.test('any printable names make a key', async (t) => {
  const name = fc
    .string({ unit: 'grapheme', minLength: 1, maxLength: 6 })
    .filter((text) => !/[/\\]|^\.\.?$|^[a-z]:$/i.test(text))
  t.doesNotThrow(() =>
    fc.assert(
      fc.property(fc.array(name, { minLength: 1, maxLength: 3 }), (names) => accepts(names.join('/'))),
      RUNS
    )
  )
})

t.test('the limits count bytes: 255 for a name and 768 for a key', async (t) => {
  t.strictSame([`${'é'.repeat(127)}x`, 'é'.repeat(128)].map(accepts), [true, false])
  t.strictSame([`${'é/'.repeat(255)}abc`, `${'é/'.repeat(255)}abcd`].map(accepts), [true, false])
})

t.test('any id travels as one URL segment that no client rewrites, and has one spelling', async (t) => {
  t.doesNotThrow(() =>
    fc.assert(
      fc.property(
        fc.oneof(tricky, fc.string({ unit: 'grapheme' })).filter((id) => id !== ''),
        (id) => /^[\w~-]+$/.test(encodeId(id)) && decodeId(encodeId(id)) === id
      ),
      RUNS
    )
  )
  t.strictSame(['', '~', '~MQ', 'a.b', '~_w'].map(decodeId), Array(5).fill(undefined))
})

t.test('a key that could leave the root is refused by every operation, and changes nothing', async (t) => {
  const { root, a, b } = await build(t)
  await b.put('x', 'theirs')
  const before = treeOf(root)
  for (const key of [
    '../11/x',
    'a/../../11/x',
    '..',
    '.',
    './x',
    'a//b',
    b.path('x'),
    'C:/x',
    '..\\11\\x',
    'x\0.png',
    'a\nb',
    '\ud800',
    'x'.repeat(256),
    7,
    null
  ]) {
    await refusedEverywhere(t, a, key as string)
    t.throws(() => a.disk('public').url(key as string), coded('INVALID'))
  }
  for (const key of ['', 'folder/']) await t.rejects(a.put(key, 'x'), coded('INVALID'))
  t.strictSame(treeOf(root), before)
  t.equal(String(await b.get('x')), 'theirs')
})

t.test('symbolic links are refused by every operation, and left out of listings', async (t) => {
  const { root, a, b } = await build(t)
  await b.put('x', 'theirs')
  await a.put('own', 'mine')
  symlinkSync(b.root, join(a.root, 'folder'))
  symlinkSync(b.path('x'), join(a.root, 'file'))
  symlinkSync(b.path('later'), join(a.root, 'dangling'))
  for (const key of ['folder', 'folder/x', 'folder/new/file', 'file', 'dangling']) await refusedEverywhere(t, a, key)
  await t.rejects(collectKeys(a.list('folder/')), coded('INVALID'))
  t.strictSame(await collectKeys(a.list()), ['own'])
  t.strictSame([treeOf(b.root), readFileSync(b.path('x'), 'utf8'), treeOf(join(root, '.tmp'))], [['x'], 'theirs', []])
})

t.test("a tenant's folder that is itself a link is refused", async (t) => {
  const { a, b } = await build(t)
  await b.put('x', 'theirs')
  const folder = a.root
  rmSync(folder, { recursive: true })
  symlinkSync(b.root, folder)
  await refusedEverywhere(t, a, 'x')
  await t.rejects(collectKeys(a.list()), coded('INVALID'))
  t.throws(() => a.root, coded('INVALID'))
})

t.test('the configured root may be a link', async (t) => {
  const base = tempDir(t)
  mkdirSync(join(base, 'real'))
  symlinkSync(join(base, 'real'), join(base, 'link'))
  const { a } = await build(t, { storage: { root: join(base, 'link') } })
  writeFileSync(a.path('x'), 'written by a tool')
  t.equal(String(await a.get('x')), 'written by a tool')
})

t.test('a file and a folder cannot share a name', async (t) => {
  const { root, a } = await build(t)
  await a.put('a/b', 'kept')
  for (const key of ['a', 'a/b/c', 'a/b/c/d']) await t.rejects(a.put(key, 'x'), coded('INVALID'))
  t.strictSame([String(await a.get('a/b')), treeOf(join(root, '.tmp'))], ['kept', []])
})
