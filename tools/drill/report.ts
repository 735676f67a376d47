import { figure, median, table } from '../bench/report.js'
import { VERDICTS, type Counts, type Tally } from './checks/tally.js'
import type { Episode } from './faults/schedule.js'
import { BUDGET, STORE_CONNECTIONS } from './limits.js'

function listOf (counts: Counts): string {
  return [...counts].sort(([, a], [, b]) => b - a).map(([name, count]) => `${figure(count)} ${name}`).join(', ')
}

export function printEpisode (tally: Tally, { fault, evidence, failures, recoveryMs }: Episode): void {
  console.log(
    `${figure(tally.done.total()).padStart(9)}  ${fault}: ${evidence}. ` +
      `${figure(failures)} requests failed; back in ${figure(recoveryMs)} ms`
  )
}

export function printFigures (
  tally: Tally,
  episodes: readonly Episode[],
  peaks: { database: number; store: number },
  seconds: number
): void {
  const rows = [...new Set(episodes.map(({ fault }) => fault))].map((fault) => {
    const own = episodes.filter((episode) => episode.fault === fault)
    const times = own.map(({ recoveryMs }) => recoveryMs)
    return [
      fault,
      ...[own.length, own.reduce((sum, { failures }) => sum + failures, 0), median(times), Math.max(...times)].map(
        (value) => figure(value)
      )
    ]
  })
  if (rows.length > 0) {
    console.log(`\n${table(['Fault', 'Times', 'Failed requests', 'Back in, median ms', 'Worst ms'], rows)}`)
  }
  const databasePeak = `${peaks.database} of ${BUDGET} for the database plugin`
  const storePeak = `${peaks.store} of ${STORE_CONNECTIONS} for the store`
  console.log(`
${figure(tally.done.total())} operations in ${figure(seconds)} s: ${listOf(tally.done)}
${figure(tally.requests)} requests, the slowest in ${figure(tally.slowestMs)} ms: ${listOf(tally.results)}
Checked: ${listOf(tally.checked)}
Most connections of one process: ${databasePeak}, ${storePeak}`)
}

export function printVerdicts (tally: Tally): void {
  console.log()
  for (const [verdict, title] of Object.entries(VERDICTS)) {
    const findings = [...tally.findings.values()].filter((finding) => finding.verdict === verdict)
    console.log(`${title}: ${figure(findings.reduce((sum, { count }) => sum + count, 0))}`)
    for (const { subject, count, first } of findings) {
      console.log(`  ${verdict}, ${subject}: ${figure(count)}. The first: ${first}`)
    }
  }
  console.log(`\nThe drill ${tally.findings.size === 0 ? 'passed' : 'failed'}.`)
}
