// The undocumented parts of postgres.js that the executor uses. There is no check at boot, because clearing a field
// that the driver no longer has does no harm.
import type { Row } from 'postgres'
import type { DriverResult } from './queries.js'

/**
 * Returns copies of some of a finished batch's results, and empties the driver's own objects. Neither array may be used
 * afterwards.
 *
 * The driver assigns closures to each query of a batch, and V8 allocates such closures in its old generation. Until the
 * next full collection they keep the whole batch alive. V8 concludes that all a batch's objects are long-lived, and
 * from then on collecting them takes about as long as everything else that Node does for a statement.
 */
export function takeResults (
  queries: object[],
  results: readonly unknown[],
  first: number,
  count: number
): DriverResult[] {
  const all = results as DriverResult[]
  const taken = all.slice(first, first + count).map(copyResult)
  for (const result of all) {
    const fields: { length: number, statement: unknown } = result
    fields.length = 0
    fields.statement = null
  }
  for (const query of queries as Array<Record<string, unknown>>) {
    query.source = query.built = query.wire = query.args = null
  }
  queries.length = all.length = 0
  return taken
}

/** These are all the documented properties of a result. */
function copyResult (result: DriverResult): DriverResult {
  const copy = new (result.constructor as new () => DriverResult)()
  for (let index = 0; index < result.length; index++) copy[index] = result[index] as Row
  copy.count = result.count
  copy.command = result.command
  copy.columns = result.columns
  copy.state = result.state
  copy.statement = result.statement
  return copy
}
