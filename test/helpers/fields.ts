import type { Test } from 'tap'

const isPlainObject = (value) => typeof value === 'object' && value?.constructor === Object

/** The parts of `actual` that `expected` names. A string that fits its pattern is replaced by that pattern. */
function pick (actual, expected) {
  if (expected instanceof RegExp) return typeof actual === 'string' && expected.test(actual) ? expected : actual
  if (Array.isArray(expected) && Array.isArray(actual)) {
    return Array.from(actual, (item, index) => pick(item, expected[index]))
  }
  if (!isPlainObject(expected) || typeof actual !== 'object' || actual === null) return actual
  return Object.fromEntries(Object.entries(expected).map(([name, value]) => [name, pick(actual[name], value)]))
}

/**
 * Like `t.strictSame`, except that an object at any depth may have more fields than `expected` names, and that a
 * regular expression stands for any string that it matches. An array must have exactly the expected length.
 */
export function hasFields (t: Test, actual: unknown, expected: object, message = 'should have these fields'): boolean {
  // Makes tap report the caller's line.
  t.currentAssert = hasFields
  return t.strictSame(pick(actual, expected), expected, message)
}
