import type { Readable } from 'node:stream'

export interface FileEntry {
  readonly key: string
  /** In bytes. */
  readonly size: number
}

export interface FileInfo {
  /** Of the whole file, in bytes. */
  readonly size: number
  /** Any text that changes when the content does. ETags are made from it. */
  readonly version: string
}

export interface FileContent extends FileInfo {
  /** The bytes of exactly the version that `size` and `version` describe, even if the file is replaced meanwhile. */
  readonly body: Readable
}

/** Byte offsets, both included. */
export interface ByteRange {
  readonly start: number
  readonly end: number
}

/** The terms of a signed URL. */
export interface UrlTerms {
  /** In milliseconds, from one second to seven days. */
  readonly expiresIn: number
  /** The `Content-Disposition` header to answer with, if any. */
  readonly disposition: string | undefined
}

/**
 * Stores a disk's files. A driver knows nothing of tenants: `folder` is a relative path, with no slash at its end, that
 * stands for one tenant on one disk. So one driver can serve several disks. Keys and prefixes have already been
 * checked. A `TenancyError` that a driver throws reaches the caller. Any other error becomes the `cause` of
 * `STORAGE_FAILED`.
 */
export interface DiskDriver {
  /**
   * The new file must not be visible until `chunks` has ended. If `chunks` throws, keep the old file and leave nothing
   * else behind.
   */
  write (folder: string, key: string, chunks: AsyncIterable<Uint8Array>): Promise<void>
  /** `null` if there is no such file. The part of `range` that lies past the file's end is left out. */
  read (folder: string, key: string, range?: ByteRange): Promise<FileContent | null>
  stat (folder: string, key: string): Promise<FileInfo | null>
  /** A missing file is no error. */
  delete (folder: string, key: string): Promise<void>
  /** Every file whose key starts with `prefix`, at any depth, in the order of the keys' UTF-8 bytes. */
  list (folder: string, prefix: string): AsyncIterable<FileEntry>
  /**
   * Removes everything in `folder`, but nothing from a folder whose name only starts with it. A missing folder is no
   * error.
   */
  deleteFolder (folder: string): Promise<void>
  /** For drivers that have real folders. Resolves to `false` if it was there already. */
  createFolder? (folder: string): Promise<boolean>
  /** For drivers on the file system: the absolute path of a file, or of the folder if `key` is empty. */
  path? (folder: string, key: string): string
  /** For drivers whose server can check a URL itself. Without it, the plugin signs URLs and serves them. */
  signedUrl? (folder: string, key: string, terms: UrlTerms): Promise<string>
  /** Called once while the app boots. A rejection stops the boot. */
  start? (): Promise<void>
}
