import { option } from '../../shared/checks.js'
import { isIpAddress, normalizePastedHost } from '../../shared/host.js'

/** The hosts that belong to the app itself. Every method takes a normalised host. */
export class CentralDomains {
  /** The central domains under which tenants can have subdomains, in the order given. */
  readonly parents: readonly string[]
  readonly first: string | undefined
  readonly #parents: ReadonlySet<string>
  readonly #hosts: ReadonlySet<string>

  constructor (domains: unknown) {
    const hosts = option.array('centralDomains', domains).map((domain, index) => {
      const host = typeof domain === 'string' ? normalizePastedHost(domain) : null
      if (host === null) {
        throw option.error(
          `centralDomains[${index}]`,
          'a host name such as "example.com", with no wildcard or path',
          domain
        )
      }
      return host
    })
    this.first = hosts[0]
    this.parents = hosts.filter((host) => !isIpAddress(host))
    this.#parents = new Set(this.parents)
    this.#hosts = new Set([...hosts, ...this.parents.map((host) => `www.${host}`)])
  }

  has (host: string): boolean {
    return this.#hosts.has(host)
  }

  /** Whether central routes are served on this host. An app that names no central domain serves them on every host. */
  serves (host: string | null): boolean {
    return this.first === undefined || (host !== null && this.#hosts.has(host))
  }

  /** The first label, if the rest of the host is a central domain. */
  findLabel (host: string): string | null {
    const dot = host.indexOf('.')
    return dot > 0 && this.#parents.has(host.slice(dot + 1)) ? host.slice(0, dot) : null
  }

  /** The label just before a central domain, however many more labels precede it. */
  findEnclosingLabel (host: string): string | null {
    return (
      this.findLabel(host) ?? (host.includes('.') ? this.findEnclosingLabel(host.slice(host.indexOf('.') + 1)) : null)
    )
  }
}
