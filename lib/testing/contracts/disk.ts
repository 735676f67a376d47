import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { buffer, text } from 'node:stream/consumers'
import type { ByteRange, DiskDriver, FileEntry } from '../../features/storage/driver.js'
import { buildContract, type ContractTest, type Factory, type Rules } from './contract.js'

const FOLDER = 'private/v1/default/tenants/1'
const SIMILAR_FOLDERS = ['private/v1/default/tenants/11', 'private/v1/default/central', 'public/v1/default/tenants/1']

export const ORDINARY_NAMES: readonly string[] = [
  'Résumé (final).pdf',
  '....',
  'a..b',
  '..a',
  '100%.txt',
  '%2e%2e',
  '%25',
  'a%2Fb',
  '#?',
  "it's;a+b&c=d",
  '.hidden',
  '.tmp/x',
  '日本語/😀.png',
  ' padded ',
  '*[a]',
  '12:30.log',
  '__proto__',
  'x'.repeat(255)
]

export async function collectKeys (entries: AsyncIterable<FileEntry>): Promise<string[]> {
  const keys: string[] = []
  for await (const { key } of entries) keys.push(key)
  return keys
}

async function * toChunks (...parts: Array<string | Buffer>): AsyncGenerator<Buffer> {
  for (const part of parts) yield Buffer.from(part)
}

async function read (driver: DiskDriver, folder: string, key: string, range?: ByteRange): Promise<string | null> {
  const file = await driver.read(folder, key, range)
  return file === null ? null : await text(file.body)
}

const RULES: Rules<DiskDriver> = {
  async 'bytes come back as they were written, be they none or many' (driver) {
    for (const parts of [[], [randomBytes(1)], [randomBytes(300_000), randomBytes(7), randomBytes(300_000)]]) {
      const bytes = Buffer.concat(parts)
      await driver.write(FOLDER, 'a/b/file', toChunks(...parts))
      const file = await driver.read(FOLDER, 'a/b/file')
      assert.ok(file !== null && bytes.equals(await buffer(file.body)))
      assert.equal(file.size, bytes.length)
      const info = await driver.stat(FOLDER, 'a/b/file')
      assert.deepEqual([info?.size, info?.version], [bytes.length, file.version])
    }
  },

  async 'any ordinary name is a file of its own' (driver) {
    for (const name of ORDINARY_NAMES) await driver.write(FOLDER, name, toChunks(name))
    for (const name of ORDINARY_NAMES) assert.equal(await read(driver, FOLDER, name), name)
    assert.deepEqual((await collectKeys(driver.list(FOLDER, ''))).sort(), [...ORDINARY_NAMES].sort())
    for (const name of ORDINARY_NAMES) await driver.delete(FOLDER, name)
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '')), [])
  },

  async 'a missing file, a folder and a path under a file are all absent, and deleting them does nothing' (driver) {
    assert.equal(await driver.stat(FOLDER, 'a'), null)
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '')), [])
    await driver.deleteFolder(FOLDER)
    await driver.write(FOLDER, 'a/b', toChunks('x'))
    for (const key of ['other', 'a', 'a/b/c']) {
      assert.equal(await driver.stat(FOLDER, key), null)
      assert.equal(await driver.read(FOLDER, key), null)
      await driver.delete(FOLDER, key)
    }
    assert.equal(await read(driver, FOLDER, 'a/b'), 'x')
  },

  async 'a range includes both its ends, and the size is that of the whole file' (driver) {
    await driver.write(FOLDER, 'f', toChunks('0123456789'))
    const part = await driver.read(FOLDER, 'f', { start: 2, end: 4 })
    assert.deepEqual([part?.size, part === null ? null : await text(part.body)], [10, '234'])
    assert.equal(await read(driver, FOLDER, 'f', { start: 0, end: 0 }), '0')
    assert.equal(await read(driver, FOLDER, 'f', { start: 8, end: 99 }), '89')
  },

  async 'a replacement of the same size gets a new version, and an open reader keeps the old bytes' (driver) {
    await driver.write(FOLDER, 'f', toChunks('old'))
    const before = await driver.read(FOLDER, 'f')
    await driver.write(FOLDER, 'f', toChunks('new'))
    assert.notEqual((await driver.stat(FOLDER, 'f'))?.version, before?.version)
    assert.equal(before === null ? null : await text(before.body), 'old')
  },

  async 'an unfinished write does not show, and a failed one keeps the old file' (driver) {
    await driver.write(FOLDER, 'old', toChunks('kept'))
    for (const key of ['old', 'new/file']) {
      const state = async (): Promise<unknown> => [
        await collectKeys(driver.list(FOLDER, '')),
        await read(driver, FOLDER, 'old')
      ]
      let halfway
      await assert.rejects(driver.write(FOLDER, key, (async function * () {
        yield Buffer.from('half')
        halfway = await state()
        throw new Error('broken')
      })()))
      assert.deepEqual([halfway, await state()], [[['old'], 'kept'], [['old'], 'kept']])
    }
  },

  async 'of racing writes to one key, one wins whole' (driver) {
    await Promise.all([...'abcdefgh'].map((letter) => driver.write(FOLDER, 'x/y/f', toChunks(letter, letter, letter))))
    assert.match(await read(driver, FOLDER, 'x/y/f') ?? '', /^([a-h])\1\1$/)
  },

  async 'a listing matches a prefix at any depth, in the order of UTF-8 bytes' (driver) {
    const sorted = ['a-b', 'a/1/x', 'a/11', 'a/2', 'a0', 'b', '\uff21', '😀']
    for (const key of [...sorted].reverse()) await driver.write(FOLDER, key, toChunks('abc'))
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '')), sorted)
    assert.deepEqual(await collectKeys(driver.list(FOLDER, 'a/')), ['a/1/x', 'a/11', 'a/2'])
    assert.deepEqual(await collectKeys(driver.list(FOLDER, 'a/1')), ['a/1/x', 'a/11'])
    assert.deepEqual(await collectKeys(driver.list(FOLDER, 'b/')), [])
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '*')), [])
    for await (const { size } of driver.list(FOLDER, '')) assert.equal(size, 3)
  },

  async 'listing and deleting a folder go past a thousand files' (driver) {
    const keys = Array.from({ length: 1010 }, (_, index) => String(index).padStart(4, '0'))
    for (let from = 0; from < keys.length; from += 50) {
      await Promise.all(keys.slice(from, from + 50).map((key) => driver.write(FOLDER, key, toChunks())))
    }
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '')), keys)
    await driver.deleteFolder(FOLDER)
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '')), [])
  },

  async 'folders with alike names never touch each other' (driver) {
    for (const folder of [FOLDER, ...SIMILAR_FOLDERS]) await driver.write(folder, 'f', toChunks(folder))
    assert.deepEqual(await collectKeys(driver.list(FOLDER, '')), ['f'])
    await driver.deleteFolder(FOLDER)
    assert.equal(await read(driver, FOLDER, 'f'), null)
    for (const folder of SIMILAR_FOLDERS) assert.equal(await read(driver, folder, 'f'), folder)
  },

  async 'the name of a folder is free for a file once its last file is deleted' (driver) {
    await driver.write(FOLDER, 'a/b/c', toChunks('x'))
    await driver.delete(FOLDER, 'a/b/c')
    await driver.write(FOLDER, 'a', toChunks('file'))
    assert.equal(await read(driver, FOLDER, 'a'), 'file')
  },

  async 'writes succeed while their neighbours are being deleted' (driver) {
    await assert.doesNotReject(Promise.all([...'abcd'].map(async (name) => {
      for (let round = 0; round < 40; round++) {
        await driver.write(FOLDER, `x/y/z/${name}`, toChunks(name))
        await driver.delete(FOLDER, `x/y/z/${name}`)
      }
    })))
  }
}

/** Returns tests of the behaviour that the storage plugin relies on in a disk's driver. Each test starts the driver. */
export function diskContract<Context = void> (create: Factory<DiskDriver, Context>): Array<ContractTest<Context>> {
  return buildContract(create, RULES, async (driver, rule) => {
    await driver.start?.()
    await rule(driver)
  })
}
