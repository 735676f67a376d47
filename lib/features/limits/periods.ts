// A day is a number: the days since 1970-01-01, in UTC.
import type { Quota } from '../../core/scope/limits.js'

export const DAY_MS = 86_400_000

/** Both days are included. */
export interface DayRange {
  readonly from: number
  readonly to: number
}

export const toDay = (time: number): number => Math.floor(time / DAY_MS)

/** As `2030-01-31`. */
export const formatDay = (day: number): string => new Date(day * DAY_MS).toISOString().slice(0, 10)

export function findMonth (day: number): DayRange {
  const date = new Date(day * DAY_MS)
  return {
    from: day - date.getUTCDate() + 1,
    to: toDay(Date.UTC(date.getUTCFullYear(), date.getUTCMonth() + 1, 0))
  }
}

/** The whole seconds from `now` until a quota starts again. */
export function secondsUntilRenewal (per: NonNullable<Quota['per']>, now: number): number {
  const lastDay = per === 'day' ? toDay(now) : findMonth(toDay(now)).to
  return Math.ceil(((lastDay + 1) * DAY_MS - now) / 1000)
}
