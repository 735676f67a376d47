/** The peer range starts at 5.8.3, but that release of Fastify reports its version as 5.8.2. */
export function pluginMeta (name: string): { name: string, fastify: string } {
  return { name, fastify: '^5.8.2' }
}
