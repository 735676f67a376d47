import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { DEMO_PASSWORD, isProduction } from '../settings.js'

const COST = { N: 2 ** 15, r: 8, p: 3, maxmem: 64 * 2 ** 20 }

function derive (password: string, salt: string): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    scrypt(password.normalize('NFKC'), salt, 32, COST, (error, key) => error ? reject(error) : resolve(key))
  })
}

// A database that was first used for the demo still has the demo's users.
const isBanned = (password: string): boolean => isProduction && password.normalize('NFKC') === DEMO_PASSWORD

export function passwordProblem (password: string): string | undefined {
  if (isBanned(password)) return 'Choose another password'
  return password.length >= 10 && password.length <= 200 ? undefined : 'Use 10 to 200 characters'
}

export async function hashPassword (password: string): Promise<string> {
  const salt = randomBytes(16).toString('hex')
  return `scrypt:${salt}:${(await derive(password, salt)).toString('hex')}`
}

/** Takes as long for a user who does not exist, and so has no hash. */
export async function verifyPassword (password: string, hash: string | undefined): Promise<boolean> {
  const [, salt = '', key = ''] = hash?.split(':') ?? []
  const [given, wanted] = [await derive(password, salt), Buffer.from(key, 'hex')]
  return given.length === wanted.length && timingSafeEqual(given, wanted) && !isBanned(password)
}
