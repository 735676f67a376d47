// The interface between a plugin that stores tenants' files and the limits plugin, which counts their bytes.
import type { Scope } from './types.js'

/** A place where tenants' files are. */
export interface StorageSource {
  /** Adds up the sizes of all of the tenant's files, in bytes. */
  measure (scope: Scope): Promise<number>
  /** Throws if `measure` would miss files, as when a volume is not mounted. Reads and commands call it first. */
  check? (scope: Scope): Promise<void>
}

export interface TrackedFile {
  /** Tells the file from the tenant's other files. */
  readonly name: string
  /** Reads the size that the file has now, in bytes. It is 0 if there is no such file. */
  size (): Promise<number>
}

/** Keeps the count of a tenant's stored bytes right while its files change. */
export interface StorageTracker {
  /**
   * Calls `write` with the chunks, which throw `QUOTA_EXCEEDED` if the file would pass the tenant's `storageBytes`.
   * `write` must leave the old file as it is until its chunks have ended.
   */
  write (
    scope: Scope,
    file: TrackedFile,
    chunks: AsyncIterable<Uint8Array>,
    write: (chunks: AsyncIterable<Uint8Array>) => Promise<void>
  ): Promise<void>
  delete (scope: Scope, file: TrackedFile, remove: () => Promise<void>): Promise<void>
  /** Runs work that changes any number of files, with no limit, as a restore does. They are then measured again. */
  replaceAll (scope: Scope, work: () => Promise<void>): Promise<void>
}

/** The tracker of an app that does not have the limits plugin. */
export const UNTRACKED: StorageTracker = {
  write: (_scope, _file, chunks, write) => write(chunks),
  delete: (_scope, _file, remove) => remove(),
  replaceAll: (_scope, work) => work()
}
