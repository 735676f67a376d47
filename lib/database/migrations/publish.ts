import type { MigrateMessage } from '../../core/monitoring/messages.js'
import type { Publisher } from '../../core/monitoring/publisher.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { Report } from './report.js'
import type { Place } from './runner.js'

export type MigrationPublisher = Publisher<'fastify-tenancy:migrate'>

/** Does the work on one place, and publishes its report. */
export async function published (
  publisher: MigrationPublisher,
  action: MigrateMessage['action'],
  place: Place,
  work: () => Promise<Report>
): Promise<Report> {
  const publish = publisher.begin()
  const report = await work()
  const site = place?.[0]
  publish({
    action,
    target: site?.isolation ?? 'central',
    server: site?.server ?? DEFAULT_SERVER,
    tenantId: site?.isolation === 'row' ? null : site?.tenantId ?? null,
    migrations: Object.freeze([...report.migrations]),
    failedMigration: report.failedMigration ?? null,
    code: report.error?.code ?? null
  })
  return report
}
