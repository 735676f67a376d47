import t from 'tap'
import { memoryStore } from '../../plugins/tenancy.js'
import { storeContract } from './contract.js'

storeContract(t, async () => memoryStore())
