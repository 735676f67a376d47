import { buffer } from 'node:stream/consumers'
import { isDeepStrictEqual } from 'node:util'
import type { TransferContext } from '../../../core/transfer-types.js'
import { quote } from '../../../shared/text.js'
import { reportBytes } from '../progress.js'
import type { ArchiveSource } from '../types.js'
import { EntriesChecksum, type Digest } from './checksums.js'
import { badArchive, damaged } from './errors.js'
import type { FileStore } from './file-store.js'
import { formatManifestChecksum, MAX_MANIFEST_BYTES, MAX_TABLES, parseManifest, type Manifest } from './manifest.js'
import { findPathProblem, MANIFEST_CHECKSUM_PATH, MANIFEST_PATH, parseProvisionerPath, TABLE_PATH } from './paths.js'
import { readSource } from './source.js'
import { readTar, type ArchiveLimits, type TarFile } from './tar-reader.js'

const MAX_PROVISIONERS = 1000

/** What an archive was found to hold, for comparing with its manifest. */
interface Found {
  readonly tables: Map<string, Digest>
  readonly provisioners: Map<string, EntriesChecksum>
  /** The first file that has no place in the format. It is reported last, since a newer format may explain it. */
  unknownPath?: string
}

async function storeFile ({ path, size, content }: TarFile, files: FileStore, found: Found): Promise<void> {
  if (files.has(path)) throw damaged(`it has ${quote(path)} twice`)
  const entry = parseProvisionerPath(path)
  if (path === MANIFEST_PATH || path === MANIFEST_CHECKSUM_PATH) {
    if (size > MAX_MANIFEST_BYTES) throw damaged(`its ${path} has more than ${MAX_MANIFEST_BYTES} bytes`)
    await files.add(path, content)
  } else if (TABLE_PATH.test(path)) {
    if (found.tables.size === MAX_TABLES) throw damaged(`it has more than ${MAX_TABLES} tables`)
    found.tables.set(path, await files.add(path, content))
  } else if (entry !== undefined) {
    const problem = findPathProblem(entry.path)
    if (problem !== undefined) throw damaged(`the path ${quote(entry.path)} ${problem}`)
    const checksum = found.provisioners.get(entry.provisioner) ?? new EntriesChecksum()
    found.provisioners.set(entry.provisioner, checksum)
    if (found.provisioners.size > MAX_PROVISIONERS) throw damaged(`it has more than ${MAX_PROVISIONERS} provisioners`)
    checksum.add(entry.path, await files.add(path, content))
  } else {
    found.unknownPath ??= path
  }
}

async function readManifest (files: FileStore): Promise<Manifest> {
  if (!files.has(MANIFEST_PATH)) throw badArchive(`it has no ${MANIFEST_PATH}, so it is not a tenant's export`)
  const json = await buffer(files.read(MANIFEST_PATH))
  const manifest = parseManifest(json)
  if (!files.has(MANIFEST_CHECKSUM_PATH)) throw damaged(`it lacks ${MANIFEST_CHECKSUM_PATH}`)
  const checksum = await buffer(files.read(MANIFEST_CHECKSUM_PATH))
  if (checksum.toString() !== formatManifestChecksum(json)) throw damaged('its manifest does not match its checksum')
  return manifest
}

function verify (manifest: Manifest, { tables, provisioners, unknownPath }: Found): void {
  for (const { path, ...digest } of manifest.tableFiles) {
    if (!tables.has(path)) throw damaged(`it lacks ${quote(path)}`)
    if (!isDeepStrictEqual(tables.get(path), digest)) throw damaged(`${quote(path)} does not match its checksum`)
    tables.delete(path)
  }
  for (const { name, ...digest } of manifest.provisioners) {
    if (!isDeepStrictEqual((provisioners.get(name) ?? new EntriesChecksum()).digest(), digest)) {
      throw damaged(`a file in provisioners/${name} was added, removed, renamed or changed`)
    }
    provisioners.delete(name)
  }
  const extra = unknownPath ?? [...tables.keys(), ...[...provisioners.keys()].map((name) => `provisioners/${name}`)][0]
  if (extra !== undefined) throw damaged(`it has ${quote(extra)}, which its manifest does not list`)
}

/** Reads a whole archive into `files`, and verifies all of it. Its entries may come in any order. */
export async function unpackArchive (
  source: ArchiveSource,
  files: FileStore,
  limits: ArchiveLimits,
  context: TransferContext
): Promise<Manifest> {
  const found: Found = { tables: new Map(), provisioners: new Map() }
  const chunks = reportBytes(readSource(source, limits.maxBytes, context.signal), { step: 'reading' }, context)
  try {
    for await (const file of readTar(chunks, limits)) await storeFile(file, files, found)
  } finally {
    await chunks.return(undefined)
  }
  context.report({ step: 'verifying' })
  const manifest = await readManifest(files)
  verify(manifest, found)
  return manifest
}
