import { rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import Fastify, { type FastifyReply } from 'fastify'
import exampleApp from './app.js'
import { migrate } from './db/migrate.js'
import { startPostgres } from '../tools/servers/postgres.js'
import { dataDir, urlFile } from './locations.js'
import { createSamples, describeSamples } from './samples.js'
import { checkSettings, isProduction, trustProxy } from './settings.js'
import { stopRequest } from './stop-request.js'

const GRACE_MS = 3000
const COMMAND = 'npx fastify-tenancy list --app example-app/app.ts'

const { HOST, PORT, DATABASE_URL, DATA_DIR, REDIS_URL } = process.env
const port = Number(PORT || 3000)
// From the start, so that Ctrl-C during the boot lets it finish and then stops cleanly.
const stopRequested = stopRequest()

async function serve (databaseUrl: string): Promise<void> {
  const app = Fastify({
    logger: { level: 'warn' },
    requestTimeout: 60_000,
    trustProxy,
    // A custom domain is a parameter of some routes.
    routerOptions: { maxParamLength: 253 },
    // An address that the router cannot read reaches no error handler, and would be answered in JSON.
    frameworkErrors: (_error, _request, reply: FastifyReply) => reply.redirect('/not-found', 303)
  })
  try {
    await app.register(exampleApp, { databaseUrl })
    await app.ready()
    await migrate(app)
    // A crash can leave a sample or a signup half made. It holds its slug, and is not served until it is finished.
    for await (const { id, slug } of app.tenancy.tenants.all({ status: 'provisioning' })) {
      // One that fails again must not keep the others from being served. Its admin can retry from the picker.
      await app.tenancy.tenants.provision(id).catch((err) => app.log.error({ err }, `could not set up ${slug}`))
    }
    const samples = isProduction ? [] : await createSamples(app)
    await app.listen({ host: HOST || '127.0.0.1', port })

    const centralUrl = app.tenancy.central.url()
    const lines = isProduction ? [] : describeSamples(samples, centralUrl)
    const variables = Object.entries({ DATABASE_URL, DATA_DIR, REDIS_URL })
      .flatMap(([name, value]) => (value ? name : []))
      .join(' and ')
    const hint = `In another terminal${variables && `, with the same ${variables}`}:`
    console.log(
      ['Central site:', `  ${centralUrl}`, ...lines, '', hint, `  ${COMMAND}`, '', 'Press Ctrl-C to stop.'].join('\n')
    )
    await stopRequested
  } finally {
    // Browsers open connections ahead of need, and close() would wait for those.
    setTimeout(() => app.server.closeAllConnections(), GRACE_MS).unref()
    await app.close()
  }
}

async function main (): Promise<void> {
  if (!Number.isInteger(port) || port < 0 || port > 65535) {
    throw new Error(`PORT must be a number from 0 to 65535, not "${PORT}"`)
  }
  checkSettings()
  if (DATABASE_URL) return await serve(DATABASE_URL)

  console.log(`Starting Postgres, with its data in ${dataDir}\n`)
  const postgres = await startPostgres({ dataDir: join(dataDir, 'postgres') })
  try {
    // The URL holds a password, so only its owner may read the file.
    await writeFile(urlFile, postgres.url, { mode: 0o600 })
    await serve(postgres.url)
  } finally {
    await rm(urlFile, { force: true })
    await postgres.stop()
  }
}

function explain (error: NodeJS.ErrnoException): string {
  if (error.code === 'EADDRINUSE') {
    return `Port ${port} is in use. Stop what is using it, or choose another: PORT=${port + 1} npm start`
  }
  return error.cause instanceof Error
    ? `${error.message}\n${explain(error.cause)}`
    : error.message || String(error.code)
}

await main().catch((error: Error) => {
  console.error(explain(error))
  process.exitCode = 1
})
