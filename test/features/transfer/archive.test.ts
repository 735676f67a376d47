import { execFileSync, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { linkSync, readdirSync, readFileSync, statSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { promisify } from 'node:util'
import { gunzip, gunzipSync, gzipSync } from 'node:zlib'
import fc from 'fast-check'
import t from 'tap'
import { PathSet } from '../../../lib/features/transfer/archive/path-set.js'
import { findPathProblem, TABLE_PATH, toTablePath } from '../../../lib/features/transfer/archive/paths.js'
import { encodeFileHeader } from '../../../lib/features/transfer/archive/tar-headers.js'
import { readTar } from '../../../lib/features/transfer/archive/tar-reader.js'
import { code } from '../../helpers/app.js'
import { hasFields } from '../../helpers/fields.js'
import { tempDir, treeOf } from '../storage/support.js'
import { editManifest, NO_LIMITS, tar, toStream, transferApp, untar } from './support.js'

const env = { ...process.env, LC_ALL: 'C.UTF-8' }
const run = (program, args, cwd = undefined) => execFileSync(program, args, { cwd, env, maxBuffer: 2 ** 26 })
const refused = (message) => ({ ...code('BAD_ARCHIVE'), message })
const LONG_KEY = `${'文書'.repeat(30)}/${'x'.repeat(200)}/Résumé (final).pdf`
const FILES = { 'private/a.txt': 'one', [`private/${LONG_KEY}`]: 'two', 'public/empty': '' }

function split (bytes, size) {
  const starts = Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) => index * size)
  return Readable.from(starts.map((start) => bytes.subarray(start, start + size)))
}

t.test('tar opens an archive, with long and non-ASCII names and files of several gzip members', async (t) => {
  const { transfer, put, file, tenants, temp, folder } = await transferApp(t)
  const large = randomBytes(3_500_001)
  await put('A', { ...FILES, 'private/large': large })
  await put('B', { 'private/a.txt': 'of B', 'private/b.txt': 'of B' })
  const result = await transfer.export('A', file)
  hasFields(t, result, { status: 'exported', bytes: statSync(file).size, source: { id: 'A', slug: 'a' } })
  t.strictSame(result.provisioners, [{ name: 'storage', entries: 4 }])
  t.equal(result.leftOut.includes('The cache is left out.'), true)
  t.equal(statSync(file).mode & 0o777, 0o600)
  t.strictSame([readdirSync(folder), readdirSync(temp)], [['a.tar.gz'], []])

  const out = tempDir(t)
  run('tar', ['-xzf', file], out)
  t.strictSame(
    treeOf(out).filter((path) => statSync(join(out, path)).isFile()),
    [...Object.keys(FILES), 'private/large'].map((path) => `provisioners/storage/${path}`)
      .concat('manifest.json', 'manifest.sha256').sort()
  )
  t.equal(readFileSync(join(out, 'provisioners/storage/private/large')).equals(large), true)
  t.equal(readFileSync(join(out, 'provisioners/storage/private', LONG_KEY), 'utf8'), 'two')
  t.match(run('sha256sum', ['--check', 'manifest.sha256'], out).toString(), 'OK')
  const manifest = JSON.parse(readFileSync(join(out, 'manifest.json'), 'utf8'))
  t.strictSame(manifest.tenant, await tenants.get('A'), 'it has the public record, and no bookkeeping')
})

t.test('tar and the reader agree on a size of more than 8 GB', async (t) => {
  const size = 9 * 1024 ** 3
  const header = encodeFileHeader('tables/big.csv', size, new Date())
  t.match(spawnSync('tar', ['-tvf', '-'], { input: header }).stdout.toString(), new RegExp(` ${size} .* tables/big.csv`))
  const folder = tempDir(t)
  run('truncate', ['-s', String(size), 'big'], folder)
  for (const bytes of [header, run('sh', ['-c', 'tar --format=gnu -cf - big | head -c 512'], folder)]) {
    t.equal((await readTar(toStream(bytes)[Symbol.asyncIterator](), NO_LIMITS).next()).value.size, size)
  }
})

t.test('an archive that tar has unpacked and packed again still imports', async (t) => {
  const { transfer, put, file, listFiles } = await transferApp(t)
  await put('A', FILES)
  await transfer.export('A', file)
  const out = tempDir(t)
  run('tar', ['-xzf', file], out)
  for (const [slug, flags] of Object.entries({ gnu: ['--format=gnu', '-z'], pax: ['--format=pax', '--sort=name'] })) {
    const { id } = await transfer.import(toStream(run('tar', [...flags, '-cf', '-', '.'], out)), { slug })
    t.strictSame(await listFiles(id), FILES, slug)
  }
  const links = {
    symbolic: () => symlinkSync('manifest.json', join(out, 'symbolic')),
    hard: () => linkSync(join(out, 'manifest.json'), join(out, 'hard')),
    pipe: () => run('mkfifo', ['pipe'], out)
  }
  for (const [name, make] of Object.entries(links)) {
    make()
    const packed = run('tar', ['-cf', '-', 'manifest.json', name], out)
    await t.rejects(transfer.import(toStream(packed), { slug: 'c' }), refused(/is a link, a device/), name)
  }
})

t.test('the reader returns any paths and contents that were written, however the bytes arrive', async (t) => {
  const paths = fc.string({ unit: 'grapheme', minLength: 1, maxLength: 150, size: 'max' })
    .filter((path) => findPathProblem(path) === undefined)
  const files = fc.array(fc.tuple(paths, fc.uint8Array({ maxLength: 1100, size: 'max' })), { maxLength: 4 })
  await t.resolves(fc.assert(fc.asyncProperty(files, fc.integer({ min: 7, max: 2000 }), async (written, size) => {
    const read = []
    for await (const { path, content } of readTar(split(tar(written), size)[Symbol.asyncIterator](), NO_LIMITS)) {
      read.push([path, [...await buffer(content)]])
    }
    return JSON.stringify(read) === JSON.stringify(written.map(([path, content]) => [path, [...content]]))
  }), { seed: 1, numRuns: 100 }))
})

t.test('different tables get different paths, all of them plain', async (t) => {
  const names = fc.oneof(fc.string({ unit: 'binary', minLength: 1 }), fc.constantFrom('a', 'A', '..', 'a/b', 'a.csv'))
  const tables = fc.uniqueArray(fc.record({ schema: fc.option(names), name: names }), { selector: JSON.stringify })
  t.doesNotThrow(() => fc.assert(fc.property(tables, (list) => {
    const paths = list.map(toTablePath)
    return new Set(paths.map((path) => path.toLowerCase())).size === list.length &&
      paths.every((path) => TABLE_PATH.test(path) && findPathProblem(path) === undefined)
  }), { seed: 1 }))
})

t.test('a set of paths keeps its members as it grows', async (t) => {
  const set = new PathSet()
  const paths = Array.from({ length: 3000 }, (_, index) => `file-${index}`)
  t.equal(paths.every((path) => set.add(path)), true)
  t.equal(paths.every((path) => set.has(path) && !set.add(path) && !set.has(`${path}/`)), true)
})

t.test('an archive imports when its gzip members end at any place in a chunk', async (t) => {
  const { transfer, put, exportBytes } = await transferApp(t)
  await put('A', { 'private/large': Buffer.alloc(2_200_000) })
  const plan = await transfer.import(split(await exportBytes('A'), 1), { slug: 'c' }, { dryRun: true })
  t.strictSame(plan.provisioners, [{ name: 'storage', entries: 1 }])
})

t.test('a damaged archive is refused, and leaves nothing', async (t) => {
  const { transfer, put, exportBytes, listSlugs, listFiles, root, temp } = await transferApp(t)
  await put('A', FILES)
  const archive = await exportBytes('A')
  const files = await untar(archive)
  const before = treeOf(root)
  const [first, ...others] = files
  const edit = (change) => tar(editManifest(files, change))
  const without = (name) => tar(files.filter(([path]) => path !== name))
  const withPath = (path) => tar([[path, 'x'], ...files])
  const withDatabase = (fields) => edit((manifest) => {
    manifest.database = { isolation: 'row', migrations: [], tables: [], sequences: [], leftOut: [], ...fields }
  })
  const table = { schema: null, name: 'notes', columns: ['id'], rows: 0 }
  const changed = /was added, removed, renamed or changed/

  const cases = {
    empty: [Buffer.alloc(0), /cut short/],
    'other text': [Buffer.from('hello '.repeat(200)), /not a tar file/],
    'a changed file': [tar([[first[0], 'eno'], ...others]), changed],
    'a renamed file': [tar([[`${first[0]}2`, first[1]], ...others]), changed],
    'a removed file': [tar(others), changed],
    'an added file': [withPath('provisioners/storage/private/new'), changed],
    'a file twice': [tar([first, ...files]), /twice/],
    'an added table': [withPath('tables/notes.csv'), /does not list/],
    'an added provisioner': [withPath('provisioners/other/x'), /does not list/],
    'an unknown file': [withPath('notes.txt'), /does not list/],
    'no manifest': [without('manifest.json'), /no manifest.json/],
    'no checksum': [without('manifest.sha256'), /lacks manifest.sha256/],
    'a changed manifest': [
      tar(files.map(([path, content]) => [path, String(content).replace('"pro"', '"max"')])),
      /manifest does not match/
    ],
    'a second archive after it': [Buffer.concat([archive, archive]), /data after its end/],
    'a path that goes up': [withPath('provisioners/storage/private/../../x'), /"\.\."/],
    'an absolute path': [withPath('/x'), /is absolute/],
    'a drive letter': [withPath('provisioners/storage/c:/x'), /is absolute/],
    'a backslash': [withPath('provisioners/storage/private/..\\x'), /backslash/],
    'a control character': [withPath('\x1b[2J'), /\\u\{1b\}/],
    'a huge pax header': [withPath('x'.repeat(70_000)), /header of more than/],
    'a huge manifest': [encodeFileHeader('manifest.json', 2 ** 30, new Date()), /manifest.json has more than/],
    'a newer format': [
      tar([['new.bin', 'x'], ...editManifest(files, (manifest) => { manifest.version = 2 })]),
      /format is 2.*Upgrade/
    ],
    'a record of another shape': [edit((manifest) => { manifest.tenant.data = [] }), /tenant.data must be/],
    'SQL as a sequence value': [
      withDatabase({ sequences: [{ schema: null, name: 's', value: '1); drop table notes' }] }),
      /value of a sequence/
    ],
    'a NUL in a name': [withDatabase({ tables: [{ ...table, name: 'a\0' }] }), /no NUL/],
    'a table twice': [withDatabase({ tables: [table, table] }), /tables lists an item twice/],
    'a column twice': [withDatabase({ tables: [{ ...table, columns: ['a', 'a'] }] }), /columns lists/],
    'a table with no file': [withDatabase({ tables: [table] }), /tableFiles does not match/]
  }
  for (const [name, [bytes, message]] of Object.entries(cases)) {
    await t.rejects(transfer.import(toStream(bytes), { slug: 'c' }), refused(message), name)
    await t.rejects(transfer.restore('A', toStream(bytes)), refused(message), name)
  }

  const isRefused = (bytes) => transfer.import(toStream(bytes), { slug: 'c' })
    .then(() => false, (error) => error.code === 'FST_TENANCY_BAD_ARCHIVE')
  const plain = gunzipSync(archive)
  await fc.assert(fc.asyncProperty(fc.constantFrom(archive, plain), fc.nat(), async (bytes, at) =>
    await isRefused(bytes.subarray(0, at % bytes.length))), { seed: 1, numRuns: 80 })
  // Some bytes do not change the content, such as the time in the header of each gzip member.
  const isIntact = (bytes) => promisify(gunzip)(bytes).then((content) => content.equals(plain), () => false)
  await fc.assert(fc.asyncProperty(fc.nat(archive.length - 1), async (at) => {
    const changed = archive.map((byte, index) => index === at ? byte ^ 0xff : byte)
    fc.pre(!await isIntact(changed))
    return await isRefused(changed)
  }), { seed: 1, numRuns: 80 })

  t.strictSame([await listSlugs(), treeOf(root), readdirSync(temp)], [['a', 'b'], before, []])
  t.strictSame(await listFiles('A'), FILES)
})

t.test('an archive past a limit is refused before the rest of it is read', async (t) => {
  const { transfer } = await transferApp(t, { options: { maxBytes: 100_000, maxEntries: 5 } })
  const endless = (first, next) => Readable.from((function * () {
    yield first
    for (;;) yield next
  })())
  const header = gzipSync(encodeFileHeader('tables/a.csv', 2 ** 40, new Date()))
  await t.rejects(transfer.import(endless(header, gzipSync(Buffer.alloc(1e6)))), refused(/100000 bytes.*maxBytes/))
  const nothing = Buffer.concat(Array(1000).fill(gzipSync('')))
  await t.rejects(transfer.import(endless(nothing, nothing)), refused(/maxBytes/))
  const entry = encodeFileHeader('x', 0, new Date())
  await t.rejects(transfer.import(endless(entry, entry)), refused(/5 entries.*maxEntries/))
})
