import { randomBytes } from 'node:crypto'
import { buffer, text } from 'node:stream/consumers'
import type { Test } from 'tap'
import type { ByteRange, DiskDriver } from '../../plugins/storage.js'
import { gate, keysOf, ORDINARY_NAMES } from './support.js'

const ONE = 'private/v1/default/tenants/1'
const NEIGHBOURS = ['private/v1/default/tenants/11', 'private/v1/default/central', 'public/v1/default/tenants/1']

async function * chunks (...parts: Array<string | Buffer>): AsyncGenerator<Buffer> {
  for (const part of parts) yield Buffer.from(part)
}

async function read (driver: DiskDriver, folder: string, key: string, range?: ByteRange): Promise<string | null> {
  const file = await driver.read(folder, key, range)
  return file === null ? null : await text(file.body)
}

/** What every driver must do. `create` returns an empty one each time. */
export function driverContract (parent: Test, create: (t: Test) => DiskDriver | Promise<DiskDriver>): void {
  function test (title: string, body: (t: Test, driver: DiskDriver) => Promise<void>): void {
    parent.test(title, async (t) => {
      const driver = await create(t)
      await driver.start?.()
      await body(t, driver)
    })
  }

  test('bytes come back as they were written, be they none or many', async (t, driver) => {
    for (const parts of [[], [randomBytes(1)], [randomBytes(300_000), randomBytes(7), randomBytes(300_000)]]) {
      const bytes = Buffer.concat(parts)
      await driver.write(ONE, 'a/b/file', chunks(...parts))
      const file = await driver.read(ONE, 'a/b/file')
      t.ok(file !== null && bytes.equals(await buffer(file.body)))
      t.equal(file?.size, bytes.length)
      t.has(await driver.stat(ONE, 'a/b/file'), { size: bytes.length, version: file?.version })
    }
  })

  test('any ordinary name is a file of its own', async (t, driver) => {
    for (const name of ORDINARY_NAMES) await driver.write(ONE, name, chunks(name))
    for (const name of ORDINARY_NAMES) t.equal(await read(driver, ONE, name), name)
    t.strictSame((await keysOf(driver.list(ONE, ''))).sort(), [...ORDINARY_NAMES].sort())
    for (const name of ORDINARY_NAMES) await driver.delete(ONE, name)
    t.strictSame(await keysOf(driver.list(ONE, '')), [])
  })

  test('a missing file, a folder and a path under a file are all absent, and deleting them does nothing', async (t, driver) => {
    t.equal(await driver.stat(ONE, 'a'), null)
    t.strictSame(await keysOf(driver.list(ONE, '')), [])
    await driver.deleteFolder(ONE)
    await driver.write(ONE, 'a/b', chunks('x'))
    for (const key of ['other', 'a', 'a/b/c']) {
      t.equal(await driver.stat(ONE, key), null)
      t.equal(await driver.read(ONE, key), null)
      await driver.delete(ONE, key)
    }
    t.equal(await read(driver, ONE, 'a/b'), 'x')
  })

  test('a range includes both its ends, and the size is that of the whole file', async (t, driver) => {
    await driver.write(ONE, 'f', chunks('0123456789'))
    const part = await driver.read(ONE, 'f', { start: 2, end: 4 })
    t.strictSame([part?.size, part === null ? null : await text(part.body)], [10, '234'])
    t.equal(await read(driver, ONE, 'f', { start: 0, end: 0 }), '0')
    t.equal(await read(driver, ONE, 'f', { start: 8, end: 99 }), '89')
  })

  test('a replacement of the same size gets a new version, and an open reader keeps the old bytes', async (t, driver) => {
    await driver.write(ONE, 'f', chunks('old'))
    const before = await driver.read(ONE, 'f')
    await driver.write(ONE, 'f', chunks('new'))
    t.not((await driver.stat(ONE, 'f'))?.version, before?.version)
    t.equal(before === null ? null : await text(before.body), 'old')
  })

  test('an unfinished write does not show, and a failed one keeps the old file', async (t, driver) => {
    await driver.write(ONE, 'old', chunks('kept'))
    for (const key of ['old', 'new/file']) {
      const [begun, failing] = [gate(), gate()]
      const write = driver.write(ONE, key, (async function * () {
        yield Buffer.from('half')
        begun.open()
        await failing.opened
        throw new Error('broken')
      })())
      await begun.opened
      t.strictSame([await keysOf(driver.list(ONE, '')), await read(driver, ONE, 'old')], [['old'], 'kept'])
      failing.open()
      await t.rejects(write)
      t.strictSame([await keysOf(driver.list(ONE, '')), await read(driver, ONE, 'old')], [['old'], 'kept'])
    }
  })

  test('of racing writes to one key, one wins whole', async (t, driver) => {
    await Promise.all([...'abcdefgh'].map((letter) => driver.write(ONE, 'x/y/f', chunks(letter, letter, letter))))
    t.match(await read(driver, ONE, 'x/y/f'), /^([a-h])\1\1$/)
  })

  test('a listing matches a prefix at any depth, in the order of UTF-8 bytes', async (t, driver) => {
    const sorted = ['a-b', 'a/1/x', 'a/11', 'a/2', 'a0', 'b', '\uff21', '😀']
    for (const key of [...sorted].reverse()) await driver.write(ONE, key, chunks('abc'))
    t.strictSame(await keysOf(driver.list(ONE, '')), sorted)
    t.strictSame(await keysOf(driver.list(ONE, 'a/')), ['a/1/x', 'a/11', 'a/2'])
    t.strictSame(await keysOf(driver.list(ONE, 'a/1')), ['a/1/x', 'a/11'])
    t.strictSame(await keysOf(driver.list(ONE, 'b/')), [])
    t.strictSame(await keysOf(driver.list(ONE, '*')), [])
    t.has((await driver.list(ONE, 'b')[Symbol.asyncIterator]().next()).value, { key: 'b', size: 3 })
  })

  test('listing and deleting a folder go past a thousand files', async (t, driver) => {
    const keys = Array.from({ length: 1010 }, (_, index) => String(index).padStart(4, '0'))
    for (let from = 0; from < keys.length; from += 50) {
      await Promise.all(keys.slice(from, from + 50).map((key) => driver.write(ONE, key, chunks())))
    }
    t.strictSame(await keysOf(driver.list(ONE, '')), keys)
    await driver.deleteFolder(ONE)
    t.strictSame(await keysOf(driver.list(ONE, '')), [])
  })

  test('folders with alike names never touch each other', async (t, driver) => {
    for (const folder of [ONE, ...NEIGHBOURS]) await driver.write(folder, 'f', chunks(folder))
    t.strictSame(await keysOf(driver.list(ONE, '')), ['f'])
    await driver.deleteFolder(ONE)
    t.equal(await read(driver, ONE, 'f'), null)
    for (const folder of NEIGHBOURS) t.equal(await read(driver, folder, 'f'), folder)
  })

  test('the name of a folder is free for a file once its last file is deleted', async (t, driver) => {
    await driver.write(ONE, 'a/b/c', chunks('x'))
    await driver.delete(ONE, 'a/b/c')
    await driver.write(ONE, 'a', chunks('file'))
    t.equal(await read(driver, ONE, 'a'), 'file')
  })

  test('writes succeed while their neighbours are being deleted', async (t, driver) => {
    await t.resolves(Promise.all([...'abcd'].map(async (name) => {
      for (let round = 0; round < 40; round++) {
        await driver.write(ONE, `x/y/z/${name}`, chunks(name))
        await driver.delete(ONE, `x/y/z/${name}`)
      }
    })))
  })
}
