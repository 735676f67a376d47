import { DEFAULT_SERVER } from '../database/settings.js'
import type { MigrateMessage } from '../monitoring/messages.js'
import type { Publisher } from '../monitoring/publisher.js'
import type { Place, Report } from './run.js'

export type MigrationPublisher = Publisher<'fastify-tenancy:migrate'>

/** Does the work on one place, and publishes its report. */
export async function published (publisher: MigrationPublisher, action: MigrateMessage['action'], place: Place, work: () => Promise<Report>): Promise<Report> {
  const publish = publisher.begin()
  const report = await work()
  publish({
    action,
    target: place?.isolation ?? 'central',
    server: place?.server ?? DEFAULT_SERVER,
    tenantId: place?.isolation === 'row' ? null : place?.tenantId ?? null,
    migrations: Object.freeze([...report.migrations]),
    failedMigration: report.failedMigration ?? null,
    code: report.error?.code ?? null
  })
  return report
}
