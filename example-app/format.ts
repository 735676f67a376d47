// Templates get these as it.format.

/** Only all is 100, and only none is 0. */
export function percent (part: number, whole: number): number {
  if (part === 0) return 0
  return part >= whole ? 100 : Math.min(Math.max(Math.round(100 * part / whole), 1), 99)
}

export function number (value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: 1 })
}

export function bytes (size: number): string {
  for (const [unit, factor] of [['GB', 1e9], ['MB', 1e6], ['kB', 1e3]] as const) {
    if (size >= factor) return `${number(size / factor)} ${unit}`
  }
  return `${size} B`
}
