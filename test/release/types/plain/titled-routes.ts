import type { FastifyInstance } from 'fastify'

export default async function (app: FastifyInstance, options: { title: string }): Promise<void> {
  app.get('/', async () => options.title)
}
