import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import Fastify from 'fastify'
import t from 'tap'
import tenantStorage, { localDisk, type TenantStorageOptions } from '../../../plugins/storage.js'
import tenancy from '../../../plugins/tenancy.js'
import { memoryDisk } from './memory-disk.js'
import { coded, tempDir } from './support.js'

async function boot (options: unknown): Promise<void> {
  const app = Fastify()
  try {
    await app.register(tenancy, { centralDomains: ['app.test'] })
    await app.register(tenantStorage, options as TenantStorageOptions)
    await app.ready()
  } finally {
    await app.close().catch(() => {})
  }
}

t.test('a bad option stops the boot and is named', async (t) => {
  const root = tempDir(t)
  writeFileSync(join(root, 'file'), '')
  const cases: Array<[unknown, RegExp]> = [
    [{}, /^root must be/],
    [{ root: '' }, /^root must be/],
    [{ root: join(root, 'file') }, /root must be a directory/],
    [{ root, disk: {} }, /unknown key "disk"/],
    [{ root, disks: [] }, /^disks must be/],
    [{ root, disks: { '../up': memoryDisk() } }, /name in disks/],
    [{ root, disks: { Public: memoryDisk() } }, /name in disks/],
    [{ root, disks: { extra: { root } } }, /^disks.extra must be a driver/],
    [{ root, disks: { extra: { ...memoryDisk(), list: undefined } } }, /^disks.extra.list must be a function/],
    [
      { root, disks: { extra: { ...memoryDisk(), start: () => Promise.reject(new Error('down')) } } },
      /"extra" cannot start/
    ],
    [{ root, assets: '/files' }, /^assets must be/],
    ...['files', '/', '/files/', '/:tenant', '/..'].map((prefix): [unknown, RegExp] => [
      { root, assets: { prefix } },
      /^assets.prefix/
    ]),
    ...['cdn.test', 'ftp://cdn.test', 'https://cdn.test?x', 'https://u:p@cdn.test'].map(
      (baseUrl): [unknown, RegExp] => [{ root, assets: { baseUrl } }, /^assets.baseUrl/]
    )
  ]
  for (const [options, message] of cases) await t.rejects(boot(options), { ...coded('BAD_OPTION'), message })
  t.throws(() => localDisk({ root: '' }), coded('BAD_OPTION'))
})

t.test('the core plugin must come first', async (t) => {
  await t.rejects(async () => await Fastify().register(tenantStorage, { root: tempDir(t) }), coded('BAD_OPTION'))
})

t.test('disks that would lie in one another are refused, also through a link', async (t) => {
  const root = tempDir(t)
  mkdirSync(join(root, 'public'))
  symlinkSync(join(root, 'public'), join(root, 'alias'))
  const overlap = { ...coded('BAD_OPTION'), message: /would overlap/ }
  for (const inner of ['public', 'private/v1', 'alias/deeper']) {
    await t.rejects(boot({ root, disks: { extra: localDisk({ root: join(root, inner) }) } }), overlap)
  }
  await t.rejects(boot({ root, disks: { alias: localDisk({ root }) } }), overlap)
  await t.rejects(boot({ root: join(root, 'outer/app'), disks: { outer: localDisk({ root }) } }), overlap)
})

t.test('disks may share a root, and no root is needed once both built-in disks have drivers', async (t) => {
  const root = tempDir(t)
  await t.resolves(
    boot({ root, disks: { extra: localDisk({ root }), more: localDisk({ root: join(root, 'public-2') }) } })
  )
  await t.resolves(boot({ disks: { private: memoryDisk(), public: memoryDisk() } }))
})
