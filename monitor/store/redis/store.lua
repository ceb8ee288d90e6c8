-- Every operation on the store, each atomic. ARGV: key prefix, command, arguments as JSON.
--
--   format            the version of all this
--   blind             until when writes may be missing, because a replica was cut off or Redis lost data
--   server            the id of the data set that Redis last had; a restart or a failover changes it
--   claim:ID          when an exchange entered; it expires with its lease
--   turn:TOKEN        the exchange that holds this lock
--   writes:TOKEN      writes, scored by when they ended, or by when their lease ends
--   pending:TOKEN     pending checks, scored by when their lease ends
--   group:TOKEN       a hash on the writes that overlap on an instance: its id, its size, and their records
--   open:TOKEN        those of them that have not left, scored by when their lease ends
--   record:ENTITY     a hash of instance to "fencing token|unsettled|record"
--   due:ENTITY        instances, scored by when they fall due; +inf for never
--
-- The id of a write in a group ends in @ and the id of the group.
-- Leases run on Redis's clock, in milliseconds. Records fall due on the replicas' clocks, in seconds.

local prefix, command, a = ARGV[1], ARGV[2], cjson.decode(ARGV[3])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + clock[2] / 1000
-- A check that is open for longer than writes are remembered is taken to have had a conflict.
local MEMORY = 120000
-- Of the writes that have ended, a check needs only the last one besides those of its own group.
local ENDED_KEPT = 16

local function exact(number) return string.format('%.6f', number) end
local function doubt_before() return tonumber(redis.call('GET', prefix .. 'blind') or '0') end

-- Other replicas may take a moment longer to notice.
local function doubt_all() redis.call('SET', prefix .. 'blind', exact(now + 1000)) end

-- A Redis that is out of memory refuses a script's first write if that could take more, and allows every later one.
-- All but a new record must go on, since records that are dropped are what frees the memory.
local function write_even_if_full() redis.call('DEL', prefix .. 'nothing') end

-- An ACL may deny INFO.
local function info(section, field)
  local text = redis.pcall('INFO', section)
  return type(text) == 'string' and string.match(text, field .. ':(%w[%w-]*)') or ''
end

-- Returns the id of the data set, and whether it is another than the caller knew.
local function identify_data_set()
  local server = a.server == '' and '' or info('replication', 'master_replid')
  local stored = redis.call('GET', prefix .. 'server')
  local has_changed = a.is_new_server or (a.server ~= cjson.null and a.server ~= server)
  if has_changed or (server ~= '' and stored ~= server) then
    write_even_if_full()
    if server ~= '' then redis.call('SET', prefix .. 'server', server) end
    if has_changed or stored then doubt_all() end
  end
  return server, has_changed
end

local function mark(kind, tokens, id, score)
  for _, token in ipairs(tokens) do
    local key = prefix .. kind .. token
    redis.call('ZADD', key, exact(score), id)
    local ended = redis.call('ZCOUNT', key, '-inf', exact(now))
    if ended > ENDED_KEPT then redis.call('ZREMRANGEBYRANK', key, 0, ended - ENDED_KEPT - 1) end
    local life = math.ceil(score - now) + MEMORY
    if redis.call('PTTL', key) < life then redis.call('PEXPIRE', key, life) end
  end
end

local function own_locks(access, action, ...)
  for _, token in ipairs(access.locks) do
    local key = prefix .. 'turn:' .. token
    if redis.call('GET', key) == access.id then redis.call(action, key, ...) end
  end
end

local function read(entity, instance)
  local row = redis.call('HGET', prefix .. 'record:' .. entity, instance)
  if row then return string.match(row, '^([^|]*)|([01])|(.*)$') end
end

local function write(entity, instance, token, unsettled, record, due)
  redis.call('HSET', prefix .. 'record:' .. entity, instance, token .. '|' .. unsettled .. '|' .. record)
  if due then redis.call('ZADD', prefix .. 'due:' .. entity, due, instance) end
end

local function drop(entity, instance)
  redis.call('HDEL', prefix .. 'record:' .. entity, instance)
  redis.call('ZREM', prefix .. 'due:' .. entity, instance)
end

-- A replica that has died leaves no record.
local function open_writes(group)
  if redis.call('ZREMRANGEBYSCORE', prefix .. 'open:' .. group, '-inf', exact(now)) > 0 then
    redis.call('HSET', prefix .. 'group:' .. group, 'lacks_record', 1)
  end
  return redis.call('ZCARD', prefix .. 'open:' .. group)
end

local function keep_open(group, id)
  redis.call('ZADD', prefix .. 'open:' .. group, exact(now + a.lease), id)
  redis.call('PEXPIRE', prefix .. 'open:' .. group, MEMORY)
  redis.call('PEXPIRE', prefix .. 'group:' .. group, MEMORY)
end

-- Returns the write's id from now on.
local function join(group, id)
  local key = prefix .. 'group:' .. group
  if open_writes(group) == 0 then redis.call('DEL', key) end
  redis.call('HSETNX', key, 'id', id)
  redis.call('HINCRBY', key, 'size', 1)
  id = id .. '@' .. redis.call('HGET', key, 'id')
  keep_open(group, id)
  return id
end

local function is_open(group, id) return redis.call('ZSCORE', prefix .. 'open:' .. group, id) ~= false end

-- Returns the fields of the group if this was its last write.
local function part(group, id)
  redis.call('ZREM', prefix .. 'open:' .. group, id)
  if open_writes(group) > 0 then return nil end
  local fields = redis.call('HGETALL', prefix .. 'group:' .. group)
  redis.call('DEL', prefix .. 'group:' .. group)
  return fields
end

local function take(wanted)
  local entity, instance = wanted.entity, wanted.instance
  local schedule = prefix .. 'due:' .. entity
  local _, unsettled, record = read(entity, instance)
  if not record then
    local has_room = redis.call('ZCARD', schedule) < wanted.limit
      and type(redis.pcall('HSET', prefix .. 'record:' .. entity, instance, '')) == 'number'
    if not has_room then
      local idle = redis.call('ZRANGEBYSCORE', schedule, '+inf', '+inf', 'LIMIT', 0, 1)[1]
      if not idle then return 'full' end
      drop(entity, idle)
    end
    write(entity, instance, wanted.token, 1, wanted.fresh, exact(wanted.due_by))
    return 'new'
  end
  local due = redis.call('ZSCORE', schedule, instance) or 'inf'
  local is_later = due == 'inf' or tonumber(due) > wanted.due_by
  write_even_if_full()
  write(entity, instance, wanted.token, 1, record, is_later and exact(wanted.due_by))
  return {instance, record, due, unsettled}
end

local function peek(key)
  local _, unsettled, record = read(key.entity, key.instance)
  if not record then return {} end
  local due = redis.call('ZSCORE', prefix .. 'due:' .. key.entity, key.instance) or 'inf'
  return {key.instance, record, due, unsettled}
end

-- The records that the exchange needs next, which saves it round trips. This must come before any other write, so
-- that a Redis that is out of memory can refuse a new one.
local function take_on_the_way()
  local rows = {}
  for index, wanted in ipairs(a.takes) do rows[index] = {take(wanted), peek(wanted.peek)} end
  write_even_if_full()
  return rows
end

local commands = {}

function commands.greet()
  redis.call('SETNX', prefix .. 'format', a.format)
  local policy = a.server == '' and '' or info('memory', 'maxmemory_policy')
  local may_evict = policy ~= '' and policy ~= 'noeviction' and info('memory', '\nmaxmemory') ~= '0'
  return {redis.call('GET', prefix .. 'format'), may_evict and policy or ''}
end

function commands.doubt_all()
  doubt_all()
  return 1
end

function commands.enter()
  local free = {}
  for index, token in ipairs(a.locks) do
    local key = prefix .. 'turn:' .. token
    if redis.call('EXISTS', key) == 0 then
      free[#free + 1] = key
    elseif not a.is_spare[index] then
      return a.is_on_state[index] and 'held' or 'locked'
    end
  end
  for _, token in ipairs(a.waits_for) do
    if redis.call('ZCOUNT', prefix .. 'pending:' .. token, exact(now), '+inf') > 0 then return 'pending' end
  end
  local rows = take_on_the_way()
  if a.group ~= '' then a.id = join(a.group, a.id) end
  for _, key in ipairs(free) do redis.call('SET', key, a.id, 'PX', a.lease) end
  mark('writes:', a.writes, a.id, now + a.lease)
  redis.call('SET', prefix .. 'claim:' .. a.id, exact(now), 'PX', a.lease)
  return {a.id, rows}
end

function commands.pending_checks()
  local ids = {}
  for _, token in ipairs(a.tokens) do
    for _, id in ipairs(redis.call('ZRANGEBYSCORE', prefix .. 'pending:' .. token, exact(now), '+inf')) do
      ids[#ids + 1] = id
    end
  end
  return ids
end

function commands.mark_pending()
  local rows = take_on_the_way()
  mark('writes:', a.writes, a.id, a.lagging and now + a.lease or now)
  mark('pending:', a.reads, a.id, now + a.lease)
  return rows
end

function commands.narrow()
  own_locks(a, 'DEL')
  for _, token in ipairs(a.no_longer_pending) do redis.call('ZREM', prefix .. 'pending:' .. token, a.id) end
  mark('pending:', a.pending, a.id, now + a.lease)
  mark('writes:', a.ended, a.id, now)
  mark('writes:', a.begun, a.id, now + a.lease)
  return 1
end

function commands.renew()
  for _, access in ipairs(a.accesses) do
    if redis.call('PEXPIRE', prefix .. 'claim:' .. access.id, a.lease) == 1 then
      own_locks(access, 'PEXPIRE', a.lease)
      if access.group ~= '' and is_open(access.group, access.id) then keep_open(access.group, access.id) end
      mark('writes:', access.writes, access.id, now + a.lease)
      mark('pending:', access.reads, access.id, now + a.lease)
    end
  end
  return 1
end

local function written_by_others(tokens, since)
  local group = a.besides_group and string.match(a.id, '@.*')
  for _, token in ipairs(tokens) do
    local ids = redis.call('ZRANGEBYSCORE', prefix .. 'writes:' .. token, '(' .. exact(since), '+inf', 'LIMIT', 0, ENDED_KEPT)
    if #ids == ENDED_KEPT then return true end
    for _, id in ipairs(ids) do
      if id ~= a.id and not (group and string.match(id, '@.*') == group) then return true end
    end
  end
  return false
end

function commands.conflict()
  local entered = tonumber(redis.call('GET', prefix .. 'claim:' .. a.id) or '0')
  if entered == 0 or entered < doubt_before() then return 'blind' end
  if now - entered > MEMORY then return 'conflict' end
  local conflicts = written_by_others(a.reads, entered) or written_by_others(a.recent, entered - a.lookback)
  return conflicts and 'conflict' or 'none'
end

function commands.depart_if_alone()
  if not is_open(a.group, a.id) then return 1 end
  if redis.call('HGET', prefix .. 'group:' .. a.group, 'size') ~= '1' then return 0 end
  part(a.group, a.id)
  return 1
end

-- Returns whether it is the last, whether the group is too large, whether it is whole, and its records.
function commands.depart()
  if not is_open(a.group, a.id) then return {0, 0, 0, {}} end
  local key = prefix .. 'group:' .. a.group
  local is_too_large = tonumber(redis.call('HGET', key, 'size') or 0) > a.max_size
  if not is_too_large then redis.call('HSET', key, 'record ' .. a.id, a.record) end
  local fields, records, is_whole = part(a.group, a.id), {}, 1
  for index = 1, #(fields or {}), 2 do
    if fields[index] == 'lacks_record' then is_whole = 0 end
    if string.find(fields[index], '^record ') and not is_too_large then records[#records + 1] = fields[index + 1] end
  end
  return {fields and 1 or 0, is_too_large and 1 or 0, is_whole, records}
end

function commands.leave()
  if a.group ~= '' and is_open(a.group, a.id) then
    if a.has_written then redis.call('HSET', prefix .. 'group:' .. a.group, 'lacks_record', 1) end
    part(a.group, a.id)
  end
  own_locks(a, 'DEL')
  mark('writes:', a.writes, a.id, now + a.linger)
  for _, token in ipairs(a.reads) do redis.call('ZREM', prefix .. 'pending:' .. token, a.id) end
  redis.call('DEL', prefix .. 'claim:' .. a.id)
  return 1
end

function commands.take() return take(a) end

function commands.peek() return peek(a) end

function commands.put()
  if read(a.entity, a.instance) ~= a.token then return 0 end
  if a.record == cjson.null then
    drop(a.entity, a.instance)
  else
    write(a.entity, a.instance, '', a.unsettled and 1 or 0, a.record, a.due)
  end
  return 1
end

function commands.unsettle()
  for _, key in ipairs(a.instances) do
    local _, _, record = read(key.entity, key.instance)
    if record then write(key.entity, key.instance, '', 1, record) end
  end
  return 1
end

function commands.lease()
  local rows = {}
  local due = redis.call('ZRANGEBYSCORE', prefix .. 'due:' .. a.entity, '-inf', exact(a.now), 'WITHSCORES', 'LIMIT', 0, a.limit)
  for index = 1, #due, 2 do
    local instance = due[index]
    local _, unsettled, record = read(a.entity, instance)
    if record then
      write(a.entity, instance, a.token, unsettled, record, exact(a.till))
      rows[#rows + 1] = {instance, record, due[index + 1], unsettled}
    else
      drop(a.entity, instance)
    end
  end
  return rows
end

-- A format that this release does not know is left exactly as it is.
local format = redis.call('GET', prefix .. 'format')
if command == 'greet' and format and format ~= tostring(a.format) then return {{format, ''}, false, '0', 0} end

local server, has_changed = identify_data_set()
if command ~= 'take' and command ~= 'peek' and command ~= 'conflict' and not a.takes then write_even_if_full() end
return {commands[command](), server, exact(doubt_before()), has_changed and 1 or 0}
