import { availableParallelism, cpus, loadavg, totalmem, type } from 'node:os'

export function median (samples: readonly number[]): number {
  const sorted = samples.toSorted((a, b) => a - b)
  const middle = (sorted.length - 1) / 2
  return ((sorted[Math.floor(middle)] ?? NaN) + (sorted[Math.ceil(middle)] ?? NaN)) / 2
}

/** Round by round, so that what slowed every contender in one round cancels out. */
export function ratios (samples: readonly number[], baseline: readonly number[]): number[] {
  return samples.map((sample, round) => sample / (baseline[round] ?? NaN))
}

export function figure (value: number, digits: number = 0): string {
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits })
}

/** The median, then the lowest and the highest. */
export function spread (samples: readonly number[], digits: number = 0): string {
  return (
    `${figure(median(samples), digits)} (${figure(Math.min(...samples), digits)} to ` +
    `${figure(Math.max(...samples), digits)})`
  )
}

export function verdict (
  subject: string,
  samples: readonly number[],
  baseline: readonly number[],
  target: number
): string {
  const ratio = median(ratios(samples, baseline))
  return `${subject}: ${figure(ratio, 3)}. The target of ${figure(target, 2)} is ${ratio >= target ? 'met' : 'missed'}.`
}

/** In Markdown, ready for the docs. */
export function table (heading: readonly string[], rows: ReadonlyArray<readonly string[]>): string {
  const widths = heading.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column]?.length ?? 0)))
  const line = (cells: readonly string[]): string =>
    `| ${widths.map((width, column) => (cells[column] ?? '').padEnd(width)).join(' | ')} |`
  return [heading, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n')
}

export function machine (): string {
  const hardware = `${cpus()[0]?.model.trim()}, ${availableParallelism()} cores, ${figure(totalmem() / 2 ** 30)} GiB`
  return `${hardware}, ${type()}, Node ${process.versions.node}, load average ${figure(loadavg()[0] ?? 0, 2)}`
}
