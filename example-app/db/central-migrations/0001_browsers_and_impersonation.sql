ALTER TABLE "sessions" ADD COLUMN "browser_id" text DEFAULT gen_random_uuid() NOT NULL;--> statement-breakpoint
ALTER TABLE "sessions" ADD COLUMN "impersonation" jsonb;--> statement-breakpoint
CREATE INDEX "sessions_browser_id_index" ON "sessions" USING btree ("browser_id");