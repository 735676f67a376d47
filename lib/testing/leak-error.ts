import { TenancyError } from '../shared/errors.js'
import { printable } from '../shared/text.js'
import type { LeakReport } from './types.js'

const formatList = (items: readonly string[]): string => items.map((item) => `\n  ${printable(item)}`).join('')

function formatVerdict ({ leaks, shown }: LeakReport): string {
  if (leaks.length > 0) {
    const lines = leaks.map(({ route, seenBy }) =>
      `${route} showed it to ${seenBy === 'tenant' ? 'another tenant' : 'the central site'}`
    )
    return `One tenant's marker leaked:${formatList(lines)}`
  }
  if (shown.length > 0) {
    return (
      'The other tenant was kept out of every route that showed the marker, so the check proves nothing. ' +
      'Give it the login, role and plan that those routes want'
    )
  }
  return (
    'No route showed the marker to its own tenant, so the check proves nothing. ' +
    'Plant it where a route reads it, and give testKit() the credentials that the route wants'
  )
}

function formatMessage (report: LeakReport, causes: readonly string[]): string {
  const { unexercised } = report
  const verdict = formatVerdict(report) + (causes.length === 0 ? '' : `\nLikely cause:${formatList(causes)}`)
  return unexercised.length === 0
    ? verdict
    : `${verdict}\nNot exercised:${formatList(unexercised.map(({ route, reason }) => `${route}: ${reason}`))}`
}

/** What `checkLeaks()` rejects with. Its code is `FST_TENANCY_LEAK_FOUND` or `FST_TENANCY_MARKER_UNSEEN`. */
export class LeakCheckError extends TenancyError {
  readonly report: LeakReport

  /** `causes` are sentences for the message, about why the routes leak. */
  constructor (report: LeakReport, causes: readonly string[] = []) {
    super(report.leaks.length > 0 ? 'LEAK_FOUND' : 'MARKER_UNSEEN', formatMessage(report, causes))
    this.report = report
  }
}
