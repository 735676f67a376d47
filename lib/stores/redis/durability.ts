import type { RedisLink } from '../../shared/redis/link.js'

/** Why the server may lose the registry. INFO gives most of it, since hosted servers often forbid CONFIG. */
export async function durabilityWarnings (link: RedisLink): Promise<string[]> {
  const info = await link.call(async (client) => await client.info()).catch(() => '')
  const field = (name: string): string | undefined => new RegExp(`^${name}:(.*?)\\r?$`, 'm').exec(info)?.[1]
  const save = await link
    .call(async (client) => await client.config('GET', 'save'))
    .then(
      (reply) => Object.values(Object(reply)).at(-1),
      () => undefined
    )
  const warnings: string[] = []
  if (field('aof_enabled') !== '1' && save === '') {
    warnings.push('Redis has no persistence, so a restart of it loses every tenant. Set appendonly yes')
  } else if (field('aof_enabled') !== '1') {
    warnings.push(save === undefined
      ? 'Redis does not show whether it keeps its data. Make sure that it does, or a restart of it loses every tenant'
      : 'Redis keeps only snapshots, so a crash of it loses the latest tenants. Set appendonly yes')
  }
  // The store's keys have no time to live, so the volatile policies spare them.
  if (field('maxmemory_policy')?.startsWith('allkeys') === true) {
    warnings.push(
      `Redis may evict the tenants, since its maxmemory-policy is ${field('maxmemory_policy')}. ` +
        'Set noeviction, or a volatile policy'
    )
  }
  return warnings
}
