import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { gunzipSync } from 'node:zlib'
import { countPadding, encodeFileHeader } from '../../../lib/features/transfer/archive/tar-headers.js'
import { readTar } from '../../../lib/features/transfer/archive/tar-reader.js'
import tenantCache from '../../../plugins/cache.js'
import tenantStorage from '../../../plugins/storage.js'
import tenantTransfer from '../../../plugins/transfer.js'
import { buildApp } from '../../helpers/app.js'
import { tempDir } from '../storage/support.js'

export const NO_LIMITS = { maxBytes: Infinity, maxEntries: Infinity }

/** An app with storage, a memory cache and the transfer plugin. It has the tenants A and B unless `seed` is false. */
export async function transferApp (t, { core = {}, storage = {}, options = {}, seed = true, extend = undefined } = {}) {
  const [root, temp, folder] = [tempDir(t), tempDir(t), tempDir(t)]
  const app = await buildApp(t, core, { seed: false })
  await app.register(tenantCache)
  if (storage !== null) await app.register(tenantStorage, { root, ...storage })
  await extend?.(app)
  await app.register(tenantTransfer, { tempDir: temp, ...options })
  const { tenancy } = app
  if (seed) {
    await tenancy.tenants.create({ id: 'A', slug: 'a', domains: ['a.example'], type: 'shop', data: { plan: 'pro' } })
    await tenancy.tenants.create({ id: 'B', slug: 'b' })
  }
  const disks = [...new Set(['private', 'public', ...Object.keys(storage?.disks ?? {})])]
  const file = join(folder, 'a.tar.gz')
  return {
    app,
    tenancy,
    tenants: tenancy.tenants,
    transfer: tenancy.transfer,
    root,
    temp,
    folder,
    file,
    /** Each key starts with the name of its disk. `null` deletes a file. */
    put: (id, files) => tenancy.run(id, async ({ storage }) => {
      for (const [path, content] of Object.entries(files)) {
        const [disk, key] = path.split(/\/(.*)/s)
        await (content === null ? storage.disk(disk).delete(key) : storage.disk(disk).put(key, content))
      }
    }),
    listFiles: (id) => tenancy.run(id, async ({ storage }) => {
      const files = {}
      for (const name of disks) {
        const disk = storage.disk(name)
        for await (const { key } of disk.list()) files[`${name}/${key}`] = (await disk.get(key)).toString('latin1')
      }
      return files
    }),
    listSlugs: async () => (await tenancy.tenants.list()).map(({ slug }) => slug).sort(),
    async exportBytes (id) {
      await tenancy.transfer.export(id, file)
      return await readFile(file)
    }
  }
}

/** A provisioner that keeps one text for each tenant. `onImport` runs after the text has been replaced. */
export function textProvisioner () {
  const state = {
    texts: new Map(),
    onImport: undefined,
    provisioner: {
      * export ({ tenant }) {
        if (state.texts.has(tenant.id)) yield { path: 'text.txt', content: state.texts.get(tenant.id) }
      },
      async import (scope, entries) {
        state.texts.delete(scope.tenant.id)
        for await (const { content } of entries) state.texts.set(scope.tenant.id, String(await buffer(content)))
        await state.onImport?.(scope, state.texts.get(scope.tenant.id))
      }
    }
  }
  return state
}

export const toStream = (bytes) => Readable.from([bytes])

/** The files of a .tar.gz, as pairs of a path and its content. */
export async function untar (archive) {
  const files = []
  for await (const { path, content } of readTar(toStream(gunzipSync(archive))[Symbol.asyncIterator](), NO_LIMITS)) {
    files.push([path, await buffer(content)])
  }
  return files
}

export function tar (files) {
  const blocks = files.flatMap(([path, text]) => {
    const content = Buffer.from(text)
    return [encodeFileHeader(path, content.length, new Date()), content, Buffer.alloc(countPadding(content.length))]
  })
  return Buffer.concat([...blocks, Buffer.alloc(1024)])
}

/** Changes the manifest, and gives it a matching checksum. */
export function editManifest (files, edit) {
  const manifest = JSON.parse(new Map(files).get('manifest.json'))
  edit(manifest)
  const json = JSON.stringify(manifest)
  return [
    ...files.filter(([path]) => !path.startsWith('manifest.')),
    ['manifest.json', json],
    ['manifest.sha256', `${createHash('sha256').update(json).digest('hex')}  manifest.json\n`]
  ]
}
