import type { RedisLink } from '../../shared/redis/link.js'

/**
 * Lists the server's settings that could lose the tenant registry. It reads what it can from INFO, because hosted
 * servers often forbid CONFIG.
 */
export async function listDurabilityWarnings (link: RedisLink): Promise<string[]> {
  const info = await link.call(async (client) => await client.info()).catch(() => '')
  const readField = (name: string): string | undefined => new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(info)?.[1]
  const save = await readSaveSetting(link)
  const warnings: string[] = []
  const appendOnly = readField('aof_enabled')
  if (appendOnly === '0' && save === '') {
    warnings.push('Redis has no persistence, so a restart of it loses every tenant. Set appendonly yes')
  } else if (appendOnly !== '1') {
    warnings.push(appendOnly === undefined || save === undefined
      ? 'Redis does not show whether it keeps its data. Make sure that it does, or a restart of it loses every tenant'
      : 'Redis keeps only snapshots, so a crash of it loses the latest tenants. Set appendonly yes')
  }
  // The store's keys never expire, so the volatile-* policies do not evict them.
  if (readField('maxmemory_policy')?.startsWith('allkeys') === true) {
    warnings.push(
      `Redis may evict the tenants, since its maxmemory-policy is ${readField('maxmemory_policy')}. ` +
        'Set noeviction, or a volatile policy'
    )
  }
  return warnings
}

/** Reads the snapshot schedule, which is empty if snapshots are off. Resolves to `undefined` if CONFIG fails. */
async function readSaveSetting (link: RedisLink): Promise<unknown> {
  const reply = await link.call(async (client) => await client.config('GET', 'save')).catch(() => undefined)
  return Object.values(Object(reply)).at(-1)
}
