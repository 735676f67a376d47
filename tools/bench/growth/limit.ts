import { figure, median, spread } from '../report.js'

/** How far a cost may rise and still count as the same. */
export const SAME = 1.25

/** For a figure that must stay low. */
export function atMost (subject: string, samples: readonly number[], limit: number, digits: number = 2): string {
  return (
    `${subject}: ${spread(samples, digits)}. ` +
    `The target of at most ${figure(limit, digits)} is ${median(samples) <= limit ? 'met' : 'missed'}.`
  )
}
