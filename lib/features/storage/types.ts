import type { Readable } from 'node:stream'
import type { FileEntry } from './driver.js'
import type { FileSource } from './upload.js'
import type { SignedUrlOptions } from './url-terms.js'

/**
 * The files of one tenant, or of the central site, on one disk. A key is a relative path with forward slashes. A key
 * that could leave the folder is refused as `INVALID`.
 */
export interface Disk {
  /**
   * Writes or replaces a file, all or nothing. If it fails, the old file stays and a stream is destroyed.
   * An error that `content` throws is passed on as it is. With the limits plugin, a file that would pass the tenant's
   * `storageBytes` is refused with `QUOTA_EXCEEDED`.
   */
  put (key: string, content: FileSource): Promise<void>
  /** The whole file in memory. Rejects with `FILE_NOT_FOUND` if there is none. */
  get (key: string): Promise<Buffer>
  /** Rejects with `FILE_NOT_FOUND` before any byte is read. Read the stream to its end or destroy it. */
  stream (key: string): Promise<Readable>
  /** `false` for a folder. */
  exists (key: string): Promise<boolean>
  /** Deletes one file, never a folder. A missing file is no error. */
  delete (key: string): Promise<void>
  /** The files whose keys start with `prefix`, at any depth, sorted. `'a/1'` also matches `a/11`; `'a/1/'` does not. */
  list (prefix?: string): AsyncIterable<FileEntry>
  /** The address of a file, whether or not it exists. Throws `UNSUPPORTED` on any disk but `public`. */
  url (key: string): string
  /**
   * An address at which anyone can read the file until it expires, whether or not the file exists yet.
   * Unless the driver signs URLs itself, as S3's does, it needs the plugin's option `secret`.
   */
  signedUrl (key: string, options: SignedUrlOptions): Promise<string>
  /**
   * The absolute path of a file, for tools that need one. Throws `UNSUPPORTED` if the disk is not on the file system.
   */
  path (key: string): string
  /** The absolute path of the tenant's folder. Throws `UNSUPPORTED` if the disk is not on the file system. */
  readonly root: string
}

/** The disk named `private`, with a method that returns the other disks. */
export interface Storage extends Disk {
  /** `'public'`, `'private'` or a name from the `disks` option. */
  disk (name: string): Disk
}
