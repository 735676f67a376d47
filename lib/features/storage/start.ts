import { realpath } from 'node:fs/promises'
import { basename, dirname, join, sep } from 'node:path'
import { TenancyError } from '../../shared/errors.js'
import type { DiskDriver } from './driver.js'
import { LocalDisk } from './local-disk.js'

/**
 * Starts each driver. First it refuses a local disk inside another, because a web server for the outer disk would serve
 * both.
 */
export async function startDrivers (drivers: ReadonlyMap<string, DiskDriver>): Promise<void> {
  const local: Array<{ name: string, root: string, directory: string }> = []
  for (const [name, driver] of drivers) {
    if (driver instanceof LocalDisk) {
      local.push({
        name,
        root: await resolveLinks(driver.root) + sep,
        directory: await resolveLinks(join(driver.root, name)) + sep
      })
    }
  }
  for (const outer of local) {
    const inner = local.find(
      (disk) => disk !== outer && (disk.root.startsWith(outer.directory) || disk.directory.startsWith(outer.directory))
    )
    if (inner !== undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        `The disk "${inner.name}" would overlap the disk "${outer.name}". Give it a root outside that disk's directory`
      )
    }
  }
  for (const driver of new Set(drivers.values())) {
    try {
      await driver.start?.()
    } catch (cause) {
      const names = [...drivers].filter(([, other]) => other === driver).map(([name]) => `"${name}"`).join(' and ')
      if (cause instanceof TenancyError) {
        throw new TenancyError('BAD_OPTION', `The driver of ${names} cannot start. ${cause.message}`, {
          cause: cause.cause
        })
      }
      const cure =
        driver instanceof LocalDisk
          ? 'root must be a directory that this process can write to'
          : 'the reason is in the cause'
      throw new TenancyError('BAD_OPTION', `The driver of ${names} cannot start: ${cure}`, { cause })
    }
  }
}

// Follows links as far as the path exists.
async function resolveLinks (path: string): Promise<string> {
  return await realpath(path).catch(async () =>
    dirname(path) === path ? path : join(await resolveLinks(dirname(path)), basename(path))
  )
}
