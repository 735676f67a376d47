import { getKernel } from '../../core/get-kernel.js'
import { createGuard, forbidden, type Guard } from '../../core/http/guards/guards.js'
import { option } from '../../shared/checks.js'
import { TenancyError } from '../../shared/errors.js'

export interface RequireMemberOptions {
  /** The member must have at least one of these roles. They are compared exactly, including letter case. */
  roles?: readonly string[]
}

/**
 * A guard that admits members of the request's tenant itself. Membership of its owner, or of one of its branches, is
 * not enough.
 */
export function requireMember (options: RequireMemberOptions = {}): Guard {
  option.keys('The options of requireMember()', options, ['roles'])
  const parseRole = (role: unknown): string => option.text('A role given to requireMember()', role, 200)
  const wanted = options.roles === undefined
    ? undefined
    : option.array('roles of requireMember()', options.roles).map(parseRole)
  if (wanted?.length === 0) {
    throw new TenancyError(
      'BAD_OPTION',
      'roles of requireMember() is empty, which no one could meet. Leave it out to admit every member'
    )
  }

  return createGuard(async (tenant, request) => {
    const directory = getKernel(request.server).hooks.first('userDirectory')?.()
    if (directory === undefined) {
      throw new TenancyError(
        'BAD_OPTION',
        'requireMember() needs the accounts plugin. Register fastify-tenancy/accounts'
      )
    }
    if (await directory.getUser(request) === null) return new TenancyError('UNAUTHENTICATED', 'Log in first')
    const membership = (await directory.getMemberships(request)).find(({ tenantId }) => tenantId === tenant.id)
    return membership !== undefined && (wanted?.some((role) => membership.roles.includes(role)) ?? true)
      ? undefined
      : forbidden()
  })
}
