import { TenancyError } from '../errors.js'
import { printable } from '../util/text.js'
import type { LeakReport } from './types.js'

const linesOf = (items: readonly string[]): string => items.map((item) => `\n  ${printable(item)}`).join('')

function messageOf ({ leaks, unexercised }: LeakReport): string {
  const verdict = leaks.length > 0
    ? `One tenant's marker leaked:${linesOf(leaks.map(({ route, seenBy }) => `${route} showed it to ${seenBy === 'tenant' ? 'another tenant' : 'the central site'}`))}`
    : 'No route showed the marker to its own tenant, so the check proves nothing. Plant it where a route reads it, and give testKit() the credentials that the route wants'
  return unexercised.length === 0 ? verdict : `${verdict}\nNot exercised:${linesOf(unexercised.map(({ route, reason }) => `${route}: ${reason}`))}`
}

/** Its code is `FST_TENANCY_LEAK_FOUND` or `FST_TENANCY_MARKER_UNSEEN`. */
export class LeakCheckError extends TenancyError {
  readonly report: LeakReport

  constructor (report: LeakReport) {
    super(report.leaks.length > 0 ? 'LEAK_FOUND' : 'MARKER_UNSEEN', messageOf(report))
    this.report = report
  }
}
