// Parses the option `--period`.
import { findMonth, formatDay, toDay, type DayRange } from '../features/limits/periods.js'
import { quote } from '../shared/text.js'
import { usageError } from './failure.js'

function parseDayOrMonth (text: string): DayRange | undefined {
  const isMonth = /^\d{4}-\d\d$/.test(text)
  const date = isMonth ? `${text}-01` : text
  const day = /^\d{4}-\d\d-\d\d$/.test(date) ? toDay(Date.parse(date)) : NaN
  // `Date.parse` takes 30 February for a day in March.
  if (!(day >= 0) || formatDay(day) !== date) return undefined
  return isMonth ? findMonth(day) : { from: day, to: day }
}

export function parsePeriod (given: string, name: string): DayRange {
  const ends = given.split('..').map((text) => parseDayOrMonth(text.trim()))
  const [first, last] = [ends[0], ends.at(-1)]
  if (first === undefined || last === undefined || ends.length > 2) {
    throw usageError(
      `${name} must be a day, a month or a range, such as 2030-01-31, 2030-01 or 2030-01-15..2030-02-14, ` +
        `but is ${quote(given)}`
    )
  }
  if (first.from > last.to) throw usageError(`${name} ends before it begins`)
  return { from: first.from, to: last.to }
}
