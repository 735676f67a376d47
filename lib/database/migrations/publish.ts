import type { MigrateMessage } from '../../core/monitoring/messages.js'
import type { Publisher } from '../../core/monitoring/publisher.js'
import { getStrategy } from '../isolation/strategies.js'
import { DEFAULT_SERVER } from '../settings.js'
import type { Report } from './report.js'
import type { Target } from './runner.js'

export type MigrationPublisher = Publisher<'fastify-tenancy:migrate'>

/** Does the work for one target, and publishes its report on the diagnostics channel. */
export async function runAndPublish (
  publisher: MigrationPublisher,
  action: MigrateMessage['action'],
  target: Target,
  work: () => Promise<Report>
): Promise<Report> {
  const publish = publisher.begin()
  const report = await work()
  const placement = target?.[0]
  publish({
    action,
    target: placement?.isolation ?? 'central',
    server: placement?.server ?? DEFAULT_SERVER,
    tenantId: placement === undefined || getStrategy(placement).sharesTables ? null : placement.tenantId,
    migrations: Object.freeze([...report.migrations]),
    failedMigration: report.failedMigration ?? null,
    code: report.error?.code ?? null
  })
  return report
}
